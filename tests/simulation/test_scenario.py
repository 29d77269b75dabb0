import math

import numpy as np
import pytest

from unfolded_admm.configuration import compose, simulator_from
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.streams import Stream
from unfolded_admm.simulation.uplink import Simulator


def test_the_paper_has_a_noise_power_of_minus_95_14_dbm():
    assert 10 * math.log10(Scenario().noise_power_w) + 30 == pytest.approx(-95.14, abs=0.01)
    assert Scenario(snr_shift_db=10).noise_power_w / Scenario().noise_power_w == pytest.approx(0.1)


def test_the_paper_config_repeats_the_defaults():
    simulator = simulator_from(compose(None, ["+scenario=paper", "+channel=saleh_valenzuela"]))
    assert (simulator.scenario, simulator.channel) == (Scenario(), Simulator().channel)


def test_the_nr_config_is_a_slot_of_273_resource_blocks_on_one_channel():
    simulator = simulator_from(compose(None, ["+scenario=nr_100mhz", "+channel=rayleigh"]))
    observation = simulator.draw(1, Stream.of("test", 0)).observe()
    assert simulator.scenario.bandwidth_hz == 122.88e6
    assert observation.samples.shape == (1, 1, 14, 4096, 4)
    assert observation.taps.shape[:3] == (1, 1, 1)
    frequencies = np.fft.fftfreq(4096, 1 / 4096)[observation.data_subcarriers]
    np.testing.assert_array_equal(frequencies, np.arange(-273 * 6, 273 * 6))


@pytest.mark.parametrize(
    ("antennas", "shape"), [(1, (1, 1)), (4, (2, 2)), (7, (1, 7)), (8, (2, 4))]
)
def test_the_array_is_as_square_as_possible(antennas, shape):
    assert Scenario(antennas=antennas).array_shape == shape


@pytest.mark.parametrize("layout", ["even", "adjacent"])
def test_data_bins_are_distinct_for_every_count(layout):
    for count in range(1, 22):
        scenario = Scenario(
            dft_size=21, data_subcarriers=count, pilot_subcarriers=0, data_layout=layout
        )
        assert len(set(scenario.data_bins()) & set(range(21))) == count


def test_numpy_scalars_become_plain_numbers():
    scenario = Scenario(users=np.int64(3), snr_shift_db=np.float32(2))
    assert (type(scenario.users), type(scenario.snr_shift_db)) == (int, float)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("users", 0),
        ("aps", -1),
        ("antennas", 2.5),
        ("symbols", True),
        ("dft_size", "256"),
        ("data_subcarriers", 257),
        ("pilot_subcarriers", 193),
        ("adc_bits", 9),
        ("adc_kind", "flash"),
        ("constellation", "32qam"),
        ("data_layout", "comb"),
        ("array_rows", 3),
        ("area_side_m", 0),
        ("transmit_power_w", -0.1),
        ("shadowing_db", -1),
        ("noise_figure_db", math.nan),
        ("snr_shift_db", 5000),
        ("gain_at_1m_db", -5000),
        ("channel_error_db", math.inf),
        ("channel_error_db", 5000),
    ],
)
def test_an_impossible_value_gets_an_error_that_names_it(name, value):
    with pytest.raises(ValueError, match=f"{name} (is )?{value!r}"):
        Scenario(**{name: value})
