"""Against Sionna's own transmitter."""

import numpy as np
import pytest
import torch

from unfolded_admm import load
from unfolded_admm.phy.quantisers import lloyd_max

nr = pytest.importorskip("sionna.phy.nr")
from unfolded_admm.nr import PUSCHReceiver  # noqa: E402
from unfolded_admm.nr.decoder import Memory  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error")


def config(ports, mcs=10, blocks=3, precoded=False, cdm_groups=2):
    c = nr.PUSCHConfig()
    c.carrier.n_size_grid, c.tb.mcs_index, c.n_rnti = blocks, mcs, ports[0] + 1
    c.num_antenna_ports, c.num_layers = 2 if precoded else len(ports), len(ports)
    c.dmrs.dmrs_port_set, c.dmrs.additional_position = ports, 1
    c.dmrs.num_cdm_groups_without_data = cdm_groups
    if precoded:
        c.precoding, c.tpmi = "codebook", 2
    return c


def through_the_air(transmitters, bits=4, no=0.01):
    """The blocks, the ADC output of 6 antennas behind a flat channel, and the levels."""
    generator, adc = torch.Generator().manual_seed(0), lloyd_max(bits)
    signals, blocks = zip(*(t(2) for t in transmitters), strict=True)
    x = torch.cat([s.flatten(1, 2) for s in signals], 1)
    h = torch.randn(2, 6, x.shape[1], dtype=x.dtype, generator=generator) / x.shape[1] ** 0.5
    y = h @ x + no**0.5 * torch.randn(2, 6, x.shape[-1], dtype=x.dtype, generator=generator)
    deviation = (y.abs().square().mean(-1, keepdim=True) / 2).sqrt()
    return blocks, (adc(y / deviation) * deviation)[:, None], adc.levels.float() * deviation


@pytest.fixture(autouse=True)
def _seeded():
    import sionna.phy

    with torch.random.fork_rng():
        sionna.phy.config.seed = 0
        yield


@pytest.mark.parametrize(
    "configs",
    [
        pytest.param(lambda: [config([0]), config([1])], id="two users"),
        pytest.param(lambda: [config([0, 1], mcs=4, cdm_groups=1)], id="layers, data beside DMRS"),
        pytest.param(lambda: [config([0], precoded=True)], id="precoded"),
        pytest.param(lambda: [config([0], mcs=24, blocks=16)], id="several code blocks"),
    ],
)
def test_it_returns_the_blocks_and_their_crc(configs):
    transmitter = nr.PUSCHTransmitter(configs(), output_domain="time")
    (sent,), y, levels = through_the_air([transmitter])
    receiver = PUSCHReceiver(transmitter, l_max=0, every=10)
    blocks, crc = receiver(y, 0.01, adc_levels=levels)
    assert torch.equal(blocks, sent)
    assert crc.all()
    # The decoder's word on each bit, put back on the grid, agrees with a clean slot's LLRs.
    llr = PUSCHReceiver(transmitter, l_max=0).estimator(receiver.slot(y, adc_levels=levels)).llr
    added = receiver._schedule.extrinsic(llr, [Memory(), Memory()][: len(configs())])
    assert (added * llr)[llr != 0].gt(0).float().mean() > 0.9


def test_transmitters_may_differ_in_their_constellation():
    transmitters = [
        nr.PUSCHTransmitter(c, output_domain="time") for c in (config([0], 3), config([1], 12))
    ]
    sent, y, levels = through_the_air(transmitters)
    blocks, _ = PUSCHReceiver(transmitters, l_max=0, every=10)(y, adc_levels=levels)
    assert all(map(torch.equal, blocks, sent))


def test_noise_fails_the_crc_and_wrong_input_is_named():
    transmitter = nr.PUSCHTransmitter(config([0]), output_domain="time")
    _, y, levels = through_the_air([transmitter], no=1e3)
    receiver = PUSCHReceiver([config([0])], estimator="lmmse")
    assert not receiver(y, adc_levels=levels)[1].any()
    with pytest.raises(ValueError, match="output_domain='time'"):
        receiver(y[..., :50], adc_levels=levels)
    with pytest.raises(ValueError, match="Pass a PUSCHTransmitter"):
        PUSCHReceiver("pusch")


@pytest.mark.parametrize("l_max", [None, np.int64(9)])
def test_sionnas_default_lags_decode_and_spare_samples_are_named(l_max):
    from sionna.phy import channel

    transmitter = nr.PUSCHTransmitter(config([0], blocks=4), output_domain="time")
    fading, grid = channel.RayleighBlockFading(1, 4, 1, 1), transmitter.resource_grid
    x, sent = transmitter(2)
    y = channel.TimeChannel(fading, grid.bandwidth, grid.num_time_samples)(x, 0.01)
    adc, receiver = lloyd_max(4), PUSCHReceiver(transmitter, np.int64(-6), l_max, "ep", np.int32(9))
    assert torch.equal(receiver(adc(y), adc_levels=adc.levels)[0], sent)
    with pytest.warns(UserWarning, match="are not received"):
        receiver.slot(adc(torch.cat([y, y], -1)), adc_levels=adc.levels)


@pytest.mark.parametrize(("slots_in_a_chunk", "tolerance"), [(1, 0), (2, 0), (2, 0.01)])
def test_the_loop_decodes_a_batch_as_it_does_each_slot(monkeypatch, slots_in_a_chunk, tolerance):
    """The noise leaves wrong bits, which show whether each slot kept its decoder's messages."""
    monkeypatch.setattr(
        "unfolded_admm.estimators.inputs.slots.chunk_size", lambda *_: 14 * slots_in_a_chunk
    )
    transmitter = nr.PUSCHTransmitter([config([0]), config([1])], output_domain="time")
    (sent,), y, levels = through_the_air([transmitter], no=3.0)
    sent, y, levels = (values[[0, 1, 0]] for values in (sent, y, levels))
    model = load("ep", compiled=True, tolerance=tolerance).truncated(5)
    receiver = PUSCHReceiver(transmitter, 0, 0, model, every=2, iterations=2, final_iterations=1)
    together = receiver(y, 3.0, adc_levels=levels)[0]
    alone = [receiver(y[[i]], 3.0, adc_levels=levels[[i]])[0] for i in range(3)]
    assert (together != sent).float().mean() > 0.05
    assert (together != torch.cat(alone)).float().mean() < 0.002


def test_trainable_weights_decode_the_same_bits():
    transmitter = nr.PUSCHTransmitter([config([0]), config([1])], output_domain="time")
    (sent,), y, levels = through_the_air([transmitter], no=3.0)
    model = load("unfolded").truncated(5)
    receiver = PUSCHReceiver(transmitter, 0, 0, model, every=2, iterations=2, final_iterations=1)
    frozen = receiver(y, 3.0, adc_levels=levels)[0]
    model.requires_grad_()
    trainable = receiver(y, 3.0, adc_levels=levels)[0]
    assert (frozen != sent).float().mean() > 0.05
    assert (frozen != trainable).float().mean() < 0.002
