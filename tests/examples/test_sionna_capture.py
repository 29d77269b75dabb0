"""A capture in whose making this package has no part."""

import numpy as np
import pytest
import torch

from unfolded_admm.commands import estimate

pytest.importorskip("sionna")
SLOTS, SYMBOLS, USERS, M, PREFIX, NOISE_POWER = 6, 2, 4, 128, 24, 0.01


@pytest.fixture(scope="module")
def analogue():
    """Sionna's modulator and time-domain UMi channel: the ADC input, and the capture's rest."""
    with torch.random.fork_rng():  # Sionna seeds torch's global generator
        from sionna.phy import channel, config, mapping, ofdm

        config.seed = 1
        grid = ofdm.ResourceGrid(
            SYMBOLS, M, 30e3, USERS, 1, PREFIX, num_guard_carriers=(27, 28), dc_null=True
        )
        user = channel.tr38901.PanelArray(1, 1, "single", "V", "omni", 3.5e9)
        station = channel.tr38901.PanelArray(1, 2, "dual", "cross", "38.901", 3.5e9)
        umi = channel.tr38901.UMi(3.5e9, "low", user, station, "uplink", False, False)
        umi.set_topology(*channel.gen_single_sector_topology(SLOTS, USERS, "umi"))
        fading = channel.TimeChannel(
            umi, grid.bandwidth, grid.num_time_samples, normalize_channel=True, return_channel=True
        )
        symbols = mapping.QAMSource(2)([SLOTS, USERS, 1, grid.num_data_symbols])
        y, h = fading(ofdm.OFDMModulator(PREFIX)(ofdm.ResourceGridMapper(grid)(symbols)))
        noisy = channel.AWGN()(y, NOISE_POWER)
        clean = ofdm.OFDMDemodulator(M, 0, PREFIX)(y)

    used = np.asarray(grid.effective_subcarrier_ind)
    in_symbols = noisy[:, 0, :, : grid.num_time_samples].unflatten(-1, (SYMBOLS, PREFIX + M))
    return in_symbols[..., PREFIX:].permute(0, 2, 3, 1).cpu().numpy(), {
        "taps": h[:, 0, :, :, 0, :1].permute(0, 3, 4, 1, 2).cpu().numpy(),
        "data_subcarriers": used - M // 2,
        "noise_power": NOISE_POWER,
        "constellation": "qpsk",
        "clean_signal": clean[:, 0, ..., used].permute(0, 2, 3, 1).cpu().numpy(),
    }


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("bits", "step", "least_gain_db"), [(1, 1.6, 5), (3, 0.6, 15)])
def test_the_shipped_model_gains_over_the_benchmark(
    analogue, tmp_path, capsys, bits, step, least_gain_db
):
    signal, capture = analogue
    levels = step * signal.real.std() * (np.arange(2**bits) - (2**bits - 1) / 2)
    parts = np.stack([signal.real, signal.imag], -1)
    samples = levels[abs(parts[..., None] - levels).argmin(-1)] @ [1, 1j]
    np.savez(tmp_path / "capture.npz", samples=samples, adc_levels=levels, **capture)

    estimate.main([str(tmp_path / "capture.npz"), "-o", str(tmp_path / "out.npz")])

    def error_db(values):
        return 20 * np.log10(np.linalg.norm(values - capture["clean_signal"]))

    benchmark = np.fft.fft(samples, axis=-2, norm="ortho")[:, :, capture["data_subcarriers"]]
    with np.load(tmp_path / "out.npz") as output:
        assert error_db(benchmark) - error_db(output["signal"]) > least_gain_db
    assert "warning" not in capsys.readouterr().err.lower()
