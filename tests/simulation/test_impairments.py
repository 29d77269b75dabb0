"""Each impairment against its definition, and against the same draw without it."""

import numpy as np
import pytest

from unfolded_admm.simulation import Multipath, Scenario, Simulator, SlotScenario, Stream

SIZES = {"users": 1, "antennas": 2, "dft_size": 64, "data_subcarriers": 48, "prefix": 16}
SIZES |= {"data_layout": "adjacent", "pilot_subcarriers": 4}
CHANNEL = Multipath(last_delay=8)


def draw(drops=3, **fields):
    return Simulator(SlotScenario(**SIZES | fields), CHANNEL).draw_slots(
        drops, Stream.of("test", 0)
    )


def power(values, axis=None):
    return (abs(np.asarray(values)) ** 2).mean(axis)


def db(ratio):
    return 10 * np.log10(ratio)


def sent(drops):
    """The single user's grid [B, S, M]."""
    return (drops.spectrum[:, 0, :, :, 0] / drops.response[:, :, :, 0, 0]).numpy()


def test_the_image_is_the_conjugate_at_its_level():
    clean, impaired = (np.fft.ifft(draw(iq_image_db=v).spectrum, axis=3) for v in (None, -15.0))
    np.testing.assert_allclose(
        abs(impaired - clean), 10**-0.75 * abs(clean), atol=1e-4 * abs(clean).max()
    )


def test_a_hard_amplifier_clips_at_the_backoff():
    clean = np.fft.ifft(sent(draw()), axis=2)
    clipped = np.fft.ifft(sent(draw(amplifier_backoff_db=0.0, amplifier_smoothness=100.0)), axis=2)
    rms = power(clean, (1, 2))[:, None, None] ** 0.5
    np.testing.assert_allclose(
        clipped, clean / np.maximum(abs(clean) / rms, 1), atol=0.005 * rms.max()
    )


def test_spread_symbols_are_points_again_after_an_inverse_dft():
    d = draw(dft_spread=True)
    points = np.fft.ifft(sent(d)[:, :, d.data[0]], axis=2, norm="ortho")
    np.testing.assert_allclose(points**4, -1, atol=0.01)


def test_users_send_other_points_fewer_or_louder():
    d = draw(sent_constellation="bpsk", empty_share=0.25, power_error_db=6.0, drops=40)
    x = sent(d)[:, :, d.data[0]]
    used = abs(x) > 0.1
    assert (used.sum(2) == 36).all()
    assert abs(x.imag).max() < 0.01
    levels = db(abs(x).max((1, 2)) ** 2)
    assert -6.01 < levels.min() < -4 < 4 < levels.max() < 6.01


def test_a_clock_offset_delays_each_symbol_a_little_more():
    d = draw(clock_offset_ppm=200.0)
    turn = np.angle(sent(d)[:, :, d.data[0]] / sent(draw())[:, :, d.data[0]])
    ppm = (
        turn[:, 1:]
        / np.outer(80 * np.arange(1, 14), 2 * np.pi * np.fft.fftfreq(64)[d.data[0]] + 1e-30)
        * 1e6
    )
    typical = np.median(ppm, (1, 2))
    assert (abs(typical) < 200).all()
    assert abs(typical).max() > 50
    np.testing.assert_allclose(ppm[:, -1, -5], typical, atol=1)


def test_a_changing_channel_has_its_share_new_at_the_last_symbol():
    clean, changed = (draw(200, channel_change=v).spectrum.numpy() for v in (0.0, 0.3))
    np.testing.assert_allclose(changed[:, :, 0], clean[:, :, 0], atol=1e-4 * abs(clean).max())
    new = changed[:, :, -1] - 0.7**0.5 * clean[:, :, -1]
    assert power(new) / power(clean[:, :, -1]) == pytest.approx(0.3, rel=0.2)


def test_an_echo_past_the_prefix_spoils_the_first_samples_alone():
    d = draw(late_echo_share=0.5)
    circular = d.response[:, :, None, :, :, 0].numpy() * sent(draw())[:, None, :, :, None]
    error = power(np.fft.ifft(d.spectrum.numpy() - circular, axis=3), (0, 1, 2, 4))
    assert error[:4].min() > 1e4 * error[4:].max()


def test_the_front_ends_faults_have_their_sizes():
    plain = draw(40)
    dc = draw(40, dc_db=-10.0).received - plain.received
    np.testing.assert_allclose(power(dc.mean((2, 3)) / plain.input_power.sqrt()), 0.1, rtol=1e-3)
    hit = (draw(40, overload_share=0.01).received != plain.received).numpy()
    assert hit.mean() == pytest.approx(0.01, rel=0.15)
    assert ((power(draw(40, dead_antennas=1).spectrum, (2, 3)) == 0).sum(-1) == 1).all()
    for field, name in ("gain_spread_db", "input_power"), ("noise_spread_db", "noise_power"):
        change = db((getattr(draw(40, **{field: 6.0}), name) / getattr(plain, name)).numpy())
        assert -6.01 < change.min() < -4 < 4 < change.max() < 6.01


def test_own_gain_controls_follow_each_antennas_power():
    d = draw(gain_spread_db=10.0, own_gain_controls=True)
    top = d.observe(1).adc_levels[..., 1]
    np.testing.assert_allclose(top**2 / d.input_power, 1 / np.pi, rtol=1e-3)


def test_observations_are_impaired_too_and_keep_the_nominal_channel():
    plain, turned = (
        Simulator(Scenario(**SIZES, symbols=3, phase_drift_deg=v), CHANNEL).draw(
            2, Stream.of("test", 0)
        )
        for v in (0.0, 30.0)
    )
    turn = (turned.signal / plain.signal).numpy()
    np.testing.assert_allclose(abs(turn), 1, atol=1e-3)
    np.testing.assert_allclose(turn[:, :, 2], turn[:, :, 1] ** 2, atol=1e-3)
    assert 0.02 < abs(np.angle(turn)).max() <= np.radians(30)
    assert (turned.observe().taps == plain.observe().taps).all()


@pytest.mark.parametrize(
    "fields",
    [{"dead_antennas": 2}, {"empty_share": 2}, {"sent_constellation": "x"}, {"dc_db": "a"}],
)
def test_a_bad_value_is_refused(fields):
    with pytest.raises(ValueError, match=f"{next(iter(fields))}|'x' is unknown"):
        SlotScenario(**SIZES | fields)
