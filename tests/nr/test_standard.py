"""The waveform of TS 38.211 against py3gpp's modulator, sequences and transform precoder."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.nr.test_transport import encoded
from unfolded_admm.captures.frames import read_description
from unfolded_admm.captures.levels import simulate_adc
from unfolded_admm.commands import estimate
from unfolded_admm.estimators.diagnostics.misfit import ModelMismatchWarning

nr = pytest.importorskip("sionna.phy.nr")
py3gpp = pytest.importorskip("py3gpp")
from unfolded_admm.nr import PUSCHReceiver, low_papr  # noqa: E402
from unfolded_admm.nr.transport import Grant  # noqa: E402

SIZE, PRBS, CARRIER_HZ, CELL, RNTI = 256, 12, 3.48942e9, 321, 17
DMRS = [2, 11]
# TS 38.214, tables 5.1.3.1-1 and 6.1.4.1-1. They differ at index 17.
ORDER_AND_RATE = {(12, False): (4, 434), (12, True): (4, 434), (17, True): (6, 466)}


def config(spacing=30, slot=0, first=0, count=PRBS, mcs=12):
    c = nr.PUSCHConfig(n_rnti=RNTI, n_start_bwp=first, n_size_bwp=count)
    c.carrier.subcarrier_spacing, c.carrier.n_size_grid = spacing, PRBS
    c.carrier.slot_number, c.carrier.n_cell_id = slot, CELL
    c.tb.mcs_index, c.dmrs.additional_position = mcs, 1
    return c


def sent(spacing=30, slot=0, first=0, count=PRBS, mcs=12, precoded=False, boost=2**0.5, rnti=RNTI):
    """One slot's samples and its transport block. Nothing in it comes from Sionna."""
    rng, (order, rate) = np.random.default_rng(slot), ORDER_AND_RATE[mcs, precoded]
    name = f"{2**order}QAM"
    size = py3gpp.nrTBS(name, 1, count, 144, rate / 1024)
    block = rng.integers(2, size=int(size))
    word = encoded(block, rate / 1024, 144 * count * order, name)
    data = py3gpp.nrSymbolModulate((word + py3gpp.nrPRBS(2**15 * rnti + CELL, len(word))) % 2, name)
    data = np.ravel(py3gpp.nrTransformPrecode(data[:, None], count) if precoded else data)
    own = np.zeros((12 * count, 14), complex)
    own[:, np.setdiff1d(range(14), DMRS)] = data.reshape(12, -1).T
    for symbol in DMRS:
        c_init = (2**17 * (14 * slot + symbol + 1) * (2 * CELL + 1) + 2 * CELL) % 2**31
        r = py3gpp.nrSymbolModulate(py3gpp.nrPRBS(c_init, 12 * (first + count)), "QPSK")
        r = low_papr.base_sequence(6 * count, CELL % 30) if precoded else r[6 * first :]
        own[::2, symbol] = boost * r
    grid = np.pad(own, ((12 * first, 12 * (PRBS - first - count)), (0, 0)))
    carrier = py3gpp.nrCarrierConfig(NSizeGrid=PRBS, SubcarrierSpacing=spacing)
    x, _ = py3gpp.nrOFDMModulate(
        carrier, grid, SampleRate=1000 * spacing * SIZE, CarrierFrequency=CARRIER_HZ
    )
    return x.ravel() / x.std(), torch.from_numpy(block).float()


def heard(x, offset=0.0):
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(2, 3, 2)) @ [1, 1j] * [[0.7], [0.3]]
    y = x[:, None] * taps[0] + np.roll(x, 2)[:, None] * taps[1]
    y = y * np.exp(2j * np.pi * offset / SIZE * np.arange(len(y)))[:, None]
    return y + 0.05 * rng.normal(size=(*y.shape, 2)) @ [1, 1j]


def received(receiver, x):
    y, levels = simulate_adc(heard(x).T[None, :, None].astype(np.complex64), 2)
    return receiver(y.transpose(0, 2, 1, 3), adc_levels=levels)


@pytest.mark.parametrize(
    ("settings", "precoded"),
    [
        ({"spacing": 15, "slot": 0}, False),
        ({"spacing": 15, "slot": 7, "first": 3, "count": 8}, False),
        ({"spacing": 30, "slot": 1}, False),
        ({"spacing": 30, "slot": 18, "first": 6, "count": 6}, False),
        ({"spacing": 15, "slot": 3, "first": 1, "count": 10, "mcs": 17}, True),
        ({"spacing": 30, "slot": 4, "first": 4, "count": 3}, True),
    ],
)
def test_the_standards_slot_is_decoded_behind_two_bits(settings, precoded):
    x, block = sent(**settings, precoded=precoded)
    receiver = PUSCHReceiver(
        [config(**settings)], dft_size=SIZE, carrier_hz=CARRIER_HZ, transform_precoding=precoded
    )
    blocks, crc = received(receiver, x)
    assert crc.all()
    assert torch.equal(blocks[0, 0], block)


@pytest.mark.parametrize(
    ("slot", "carrier_hz", "cause"), [(0, None, "carrier_hz"), (1, CARRIER_HZ, "slot number")]
)
def test_a_mistake_is_named_and_fails_the_crc(slot, carrier_hz, cause):
    receiver = PUSCHReceiver([config(slot=slot)], dft_size=SIZE, carrier_hz=carrier_hz)
    with pytest.warns(ModelMismatchWarning, match=cause):
        assert not received(receiver, sent()[0])[1].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"carrier_hz": 3e9}, "Pass dft_size"),
        ({"dft_size": 128}, "144 subcarriers"),
        ({"dft_size": 256, "carrier_hz": 3.5}, "in Hz"),
        ({"dft_size": 256, "transform_precoding": [True, False]}, "one transform_precoding"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        PUSCHReceiver([config()], **arguments)


FRAME = (Path(__file__).parents[1] / "captures" / "fixtures" / "pusch_v2.yaml").read_text()


def test_a_stream_of_slots_without_gaps_gives_their_transport_blocks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    numbers = [18, 19, 0, 1]
    waves, blocks = zip(*(sent(slot=n, first=2, count=9) for n in numbers), strict=True)
    np.savez("in.npz", samples=heard(np.concatenate(waves), offset=-1.3))
    Path("frame.yaml").write_text(FRAME)
    estimate.main(["in.npz", "--frame", "frame.yaml", "--adc-bits", "2", "-o", "out.npz"])
    result = np.load("out.npz")
    assert result["slot_numbers"].tolist() == numbers
    assert result["crc_passed"].all()
    np.testing.assert_array_equal(result["transport_blocks"][:, 0], np.stack(blocks))
    np.testing.assert_allclose(result["frequency_offset"], -1.3, atol=0.01)
    said = capsys.readouterr()
    assert said.out.count("CRC passed") == 4
    assert "warning" not in said.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7.68e6", "7.68", "in Hz"),
        ("7.68e6", "10e6", "resample"),
        ("prbs: 2..10", "prbs: 2..12", "from 0 to 11"),
        ("prbs: 2..10", "prbs: 2 4", "without gaps"),
        ("mcs: 12", "mcs: [12, 4]", "a list of 1"),
        ("mcs: 12", "mcs: 29", "from 0 to 28"),
        ("mcs: 12", "mcs: 12\n  slot_numbers: 20", "from 0 to 19"),
        ("mcs: 12", "mcs: 12\n  transform_precoding: maybe", "true or false"),
        ("mcs: 12", "", "lacks mcs"),
        ("mcs: 12", "mcs: 12\n  dmrs_boost: 3 dB", "true or false"),
        ("dmrs_additional_position: 1", "mapping_type: B\n  symbols: 5", "has no data"),
    ],
)
def test_a_mistake_in_the_description_is_named(tmp_path, old, new, message):
    (tmp_path / "frame.yaml").write_text(FRAME.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_description(tmp_path / "frame.yaml")


def test_slots_that_share_their_dmrs_are_all_found_and_get_no_number(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waves = [sent(slot=n, first=2, count=9, precoded=True)[0] for n in range(4)]
    np.savez("in.npz", samples=heard(np.concatenate(waves)))
    Path("frame.yaml").write_text(FRAME + "  transform_precoding: true\n")
    estimate.main(["in.npz", "--frame", "frame.yaml", "--adc-bits", "2", "-o", "out.npz"])
    assert np.load("out.npz")["slot_numbers"].tolist() == [-1] * 4
    assert np.load("out.npz")["crc_passed"].all()


@pytest.mark.parametrize(("table", "mcs", "order"), [(1, 17, 6), (2, 20, 8), (3, 17, 4)])
def test_transform_precoding_has_its_own_mcs_tables(table, mcs, order):
    c = config(mcs=mcs, count=1)
    c.tb.mcs_table = table
    assert Grant.of(c, True, None).order == order


def test_a_silent_user_on_the_other_comb_does_not_move_the_offset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", samples=heard(sent(first=2, count=9)[0], offset=0.1))
    Path("frame.yaml").write_text(FRAME + "  dmrs_ports: [0, 2]\n  slot_numbers: 0\nusers: 2\n")
    estimate.main(["in.npz", "--frame", "frame.yaml", "--adc-bits", "3", "-o", "out.npz"])
    assert np.load("out.npz")["crc_passed"].tolist() == [[True, False]]


def test_a_frame_declares_a_dmrs_without_its_boost(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", samples=heard(sent(first=2, count=9, boost=1)[0]))
    Path("frame.yaml").write_text(FRAME.replace("version: 2", "version: 3") + "  dmrs_boost: no\n")
    pilots = read_description(Path("frame.yaml"))["pilots"]
    np.testing.assert_allclose(abs(pilots[pilots != 0]), 1, 1e-5)
    estimate.main(["in.npz", "--frame", "frame.yaml", "--adc-bits", "4", "-o", "out.npz"])
    assert np.load("out.npz")["crc_passed"].all()
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(("noise", "named"), [(0, True), (1.5, False)])
def test_only_a_clean_block_that_fails_names_what_is_not_handled(noise, named, recwarn):
    x = sent(rnti=RNTI + 1)[0]
    x = x + noise * np.random.default_rng(1).normal(size=(len(x), 2)) @ [1, 1j]
    y, levels = simulate_adc(heard(x).T[None, :, None].astype(np.complex64), 4)
    receiver = PUSCHReceiver([config()], dft_size=SIZE, carrier_hz=CARRIER_HZ)
    assert not receiver(y.transpose(0, 2, 1, 3), adc_levels=levels)[1].any()
    said = " ".join(str(warning.message) for warning in recwarn)
    assert ("control information" in said and "retransmission" in said) == named
    assert "stray" not in said or not named


@pytest.mark.parametrize(("prbs", "few"), [("4", True), ("2..10", False)])
def test_a_search_without_result_says_if_the_pilots_are_too_few(prbs, few, tmp_path, capsys):
    noise = np.random.default_rng(0).normal(size=(5000, 2)) @ [1, 1j]
    np.savez(stream := tmp_path / "in.npz", samples=noise)
    (frame := tmp_path / "f.yaml").write_text(FRAME.replace("2..10", prbs) + "  slot_numbers: 0\n")
    with pytest.raises(SystemExit):
        estimate.main([str(stream), f"--frame={frame}", f"-o={tmp_path}/out.npz"])
    said = capsys.readouterr().err
    assert "No burst was found" in said
    assert ("pilots are too few" in said) == few


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_pusch_is_decoded_under_another_default_dtype(dtype):
    x, block = sent()
    torch.set_default_dtype(dtype)
    try:
        blocks, _ = received(PUSCHReceiver([config()], dft_size=SIZE, carrier_hz=CARRIER_HZ), x)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(blocks[0, 0], block)
