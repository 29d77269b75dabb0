"""Each row of the tutorial's table, against Sionna's own modulator, channel and demodulator."""

from types import SimpleNamespace

import pytest
import torch

import unfolded_admm as ua
from tests.estimators.cases import assert_near
from unfolded_admm.phy.quantisers import lloyd_max

phy = pytest.importorskip("sionna.phy")
M, PREFIX, L_MIN, L_MAX, NO = 64, 16, -3, 9, 0.02


@pytest.fixture(scope="module")
def link():
    with torch.random.fork_rng():
        phy.config.seed = 0
        grid = phy.ofdm.ResourceGrid(3, M, 30e3, 2, 1, PREFIX, (8, 7), dc_null=True)
        bits = phy.mapping.BinarySource()([1, 2, 1, 4 * grid.num_data_symbols])
        sent = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits))
        x, count = phy.ofdm.OFDMModulator(PREFIX)(sent), L_MAX - L_MIN + 1
        h_time = torch.randn(1, 1, 4, 2, 1, 1, count, dtype=torch.cfloat) / (2 * count) ** 0.5
        h_time = h_time.expand(-1, -1, -1, -1, -1, x.shape[-1] + count - 1, -1)
        clean = phy.channel.ApplyTimeChannel(x.shape[-1], count)(x, h_time)
        y = phy.channel.AWGN()(clean, NO)
    h_freq = phy.channel.time_to_ofdm_channel(h_time, grid, L_MIN)
    adc, windows = lloyd_max(8), y[:, 0, :, : grid.num_time_samples].unflatten(-1, (3, -1))
    common = {
        "samples": adc(windows[..., PREFIX:].permute(0, 2, 3, 1)),
        "adc_levels": adc.levels,
        "noise_power": NO,
        "constellation": "16qam",
    }
    used = torch.as_tensor(grid.effective_subcarrier_ind)
    taps = h_time[:, 0, :, :, 0, :1].permute(0, 3, 4, 1, 2)
    observation = ua.Observation(**common, taps=taps, data_subcarriers=used - M // 2)
    return SimpleNamespace(**locals())


def test_h_freq_times_its_factor_is_the_response_of_h_time(link):
    shifted = torch.fft.ifftshift(link.h_freq[:, 0, :, :, 0, :1], -1).permute(0, 3, 4, 1, 2)
    response = shifted * torch.exp(2j * torch.pi * L_MIN * torch.arange(M) / M)[:, None, None]
    assert_near(response, torch.fft.fft(link.taps, M, dim=-3), 1e-4)


def test_the_signal_is_the_demodulators_with_the_delay_left_in(link):
    signal = ua.load("ep")(link.observation).signal
    demodulated = phy.ofdm.OFDMDemodulator(M, L_MIN, PREFIX)(link.clean)[:, 0, ..., link.used]
    turn = torch.exp(2j * torch.pi * L_MIN * (link.used - M // 2) / M)
    expected = (demodulated * turn).permute(0, 2, 3, 1)
    assert (signal - expected).norm() < 0.05 * expected.norm()
    evidence = ua.load("ep")(link.observation).evidence
    assert evidence.variance.mean().item() == pytest.approx(NO, rel=0.1)
    assert (evidence.signal - expected).abs().square().mean().item() == pytest.approx(NO, rel=0.15)


def test_the_llrs_have_the_mappers_bit_order_and_sign(link):
    data = torch.zeros(3, M, dtype=torch.bool).index_fill(1, link.used, True)
    slot = ua.Slot(
        **link.common,
        taps=link.taps[:, 0],
        pilots=torch.zeros(3, M, 2),
        data=torch.fft.ifftshift(data, 1),
        prefix=PREFIX,
    )
    llr = torch.fft.fftshift(ua.load("ep")(slot).llr, 2)[:, data]
    assert ((llr.transpose(1, 2).flatten(2) > 0) != link.bits[:, :, 0]).float().mean() < 0.02
