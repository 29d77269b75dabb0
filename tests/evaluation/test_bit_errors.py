from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from unfolded_admm.evaluation import command
from unfolded_admm.evaluation.bit_errors import BitErrors
from unfolded_admm.evaluation.study import Block, Setting
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.phy import ofdm
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.uplink import Simulator

SMALL = {"users": 2, "antennas": 2, "dft_size": 32, "data_subcarriers": 16, "pilot_subcarriers": 4}
SIMULATOR = Simulator(Scenario(**SMALL), importance=0.0)


def study(simulator=SIMULATOR, **keys):
    defaults = {"estimators": {"lmmse": "lmmse"}, "fronthauls": {}, "calibration_drops": 8}
    return BitErrors(Setting(simulator), **defaults | keys)


def test_one_unquantised_user_has_the_textbook_error_rate():
    simulator = replace(SIMULATOR, scenario=Scenario(**SMALL | {"users": 1}))
    sweep, block = study(simulator, x="aps", aps=[1, 3]), Block("test", 0, 0, 400)
    rows = sweep.report([sweep.measure(block)]).rows
    link = block.draw(sweep.simulator).observe().link
    snr = (ofdm.power(link.data_response()).sum((-2, -1)) / link.noise_power).numpy()
    ideal = [row for row in rows if row["estimator"] == "unquantised"]
    assert len(ideal) == 4
    for row in ideal:
        expected = ndtr(-np.sqrt(snr[:, : row["aps"]].sum(1))).mean()
        assert row["ber"] == pytest.approx(expected, rel=0.12)


def test_calibration_sees_validation_drops_only():
    streams = []

    def channel(scenario, geometry, stream):
        streams.append(stream.split)
        return SIMULATOR.channel(scenario, geometry, stream)

    study(replace(SIMULATOR, channel=channel)).measure(Block("test", 0, 0, 2))
    assert streams == ["validation", "test"]


@pytest.mark.parametrize("name", ["ber_adc", "ber_fronthaul", "ber_aps"])
def test_each_experiment_runs(name, tmp_path):
    sizes = [f"scenario.{key}={value}" for key, value in SMALL.items()]
    quick = ["drops=2", "study.calibration_drops=1", "study.estimators.unfolded=lmmse"]
    noisy = "scenario.snr_shift_db=-15"
    command.main([f"experiment={name}", *sizes, *quick, noisy, f"output_dir={tmp_path}"])
    assert (tmp_path / f"{name}.png").exists()
    rows = read_results(tmp_path / "results.csv")
    assert {"unquantised", "benchmark", "unfolded"} <= {row["estimator"] for row in rows}
    for row in rows:
        assert row["ber"] == pytest.approx(row["errors"] / (2 * 16 * 2 * 2), rel=1e-4)
        if (row["estimator"], row["fronthaul"], row["fronthaul_bits"]) == (
            "benchmark",
            "lloyd_max",
            2,
        ):
            assert row["over_benchmark_lloyd_max_2"] == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x": "snr"}, "study.x is 'snr'"),
        ({"aps": [0]}, "study.aps"),
        ({"calibration_drops": 0}, "study.calibration_drops"),
        ({"baselines": [["lmmse", "bfp", 4]]}, "no chain of this study"),
        ({"estimators": {}}, "study.estimators is empty"),
    ],
)
def test_wrong_keys_are_named_before_any_work(keys, message):
    with pytest.raises(ValueError, match=message):
        study(**keys)
