"""The experiments on the users' rates, the energy and the complexity."""

import numpy as np
import pytest

import unfolded_admm as ua
from unfolded_admm.evaluation.command import main
from unfolded_admm.evaluation.power import PowerModel
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.simulation import SlotScenario

SMALL = (
    "drops=2 block_drops=1 threads=1 scenario.aps=2 scenario.users=2 scenario.symbols=3 "
    "scenario.dft_size=64 scenario.data_subcarriers=32 scenario.pilot_subcarriers=16 "
    "scenario.area_side_m=100 study.adc_bits=[1,4] study.fronthaul_bits=[4] "
    "study.receivers.classical=null study.receivers.lmmse=null "
    "study.receivers.classical_transform=null"
)


def run(directory, words):
    main([*words.split(), f"output_dir={directory}"])
    return read_results(directory / "results.csv")


def test_the_rates_quantiles_are_those_of_its_users(tmp_path):
    ua.save(ua.load("unfolded").truncated(3), tmp_path / "mine.pt")
    rows = run(tmp_path / "out", f"experiment=user_rates {SMALL} checkpoint={tmp_path}/mine.pt")
    users = np.reshape(
        [r["spectral_efficiency"] for r in read_results(tmp_path / "out/users.csv")], (4, 4)
    )
    assert [r["median"] for r in rows] == pytest.approx(np.median(users, 1), rel=1e-4)
    assert [r["likely_95"] for r in rows] == pytest.approx(np.quantile(users, 0.05, 1), rel=1e-4)
    assert 0 < rows[2]["mean"] < rows[3]["mean"] <= 6 * 32 / 48 * 64 / 69
    assert "mine.pt" in (tmp_path / "out/run.json").read_text()
    assert len(list((tmp_path / "out").glob("*.p[nd][gf]"))) == 4


def test_energy_pays_for_the_operations_and_its_best_choice_moves(tmp_path):
    rows = run(tmp_path, f"experiment=energy {SMALL} study.sensitivity.adc_fj_per_step=[1e9]")
    for row in rows:
        total = sum(value for column, value in row.items() if column.endswith("_w"))
        assert row["mbit_per_joule"] == pytest.approx(row["mbit_per_s"] / total, rel=1e-4)
    assert rows[3]["operations_w"] > 1.5 * rows[1]["operations_w"]
    [best] = (row for row in rows if row["best"])
    assert best["mbit_per_joule"] == max(row["mbit_per_joule"] for row in rows)
    moved = read_results(tmp_path / "sensitivity.csv")
    assert [r["adc_bits"] for r in moved if r["best"] and r["constant"] == "adc_fj_per_step"] == [
        4,
        1,
    ]


def test_the_power_model_by_hand():
    s = SlotScenario(
        aps=2, users=3, antennas=4, spacing_hz=50e3, dft_size=200, prefix=50, symbols=40
    )
    watts = PowerModel(100, 0.2, 0.1, 2, 500, 0.1, 0.5).watts(s, 3, 1250, 2e9)  # a slot takes 1 ms
    assert watts == pytest.approx(
        {
            "adcs_w": 16 * 100e-15 * 8 * 10e6,
            "radio_chains_w": 1.8,
            "fronthaul_w": 2 * 10e6 * 2e-9,
            "operations_w": 4,
            "users_w": 0.9,
        }
    )


def test_complexity_grows_with_the_depth(tmp_path):
    rows = run(
        tmp_path, "experiment=complexity drops=4 study.depths=[1,2,3] study.estimators.ep=null"
    )
    by = {(row["estimator"], row["layer"]): row for row in rows}
    assert by["benchmark", 0]["mflop"] == pytest.approx(4 * 5 * 256 * 8 / 1e6)
    one, two, three = (by["classical", depth]["mflop"] for depth in (1, 2, 3))
    assert three - two == pytest.approx(two - one, rel=1e-3)
    assert two - one > 2 * by["benchmark", 0]["mflop"]
    assert by["unfolded", 3]["nmse_db"] < by["unfolded", 1]["nmse_db"]
    assert (tmp_path / "complexity.pdf").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("user_rates importance=0.5", "importance=0"),
        ("user_rates scenario=paper", "needs slots"),
        ("user_rates study.detector=zf", "Choose from lmmse, ep"),
        ("user_rates study.fronthaul_bits=[]", "at least one"),
        ("user_rates +study.receivers.mine=ep", "Give a mapping"),
        ("energy study.power.gflop_per_joule=0", "gflop_per_joule is 0"),
        ("energy +study.sensitivity.chain=[1]", "study.sensitivity.chain_w"),
        ("complexity checkpoint=.", "is a folder"),
        ("complexity study.depths=[0]", "study.depths"),
    ],
)
def test_bad_keys_are_refused_before_any_work(tmp_path, capsys, words, message):
    with pytest.raises(SystemExit):
        run(tmp_path, f"experiment={words}")
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
