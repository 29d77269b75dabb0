import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_admm as ua
from unfolded_admm.estimators.unfolded import PARTS
from unfolded_admm.evaluation.ablation import models_in
from unfolded_admm.evaluation.study import Block, Setting
from unfolded_admm.evaluation.sweep import NmseSweep
from unfolded_admm.plotting.style import save_figure
from unfolded_admm.simulation.scenario import Scenario
from unfolded_admm.simulation.uplink import Simulator

SMALL = Scenario(users=3, antennas=2, dft_size=16, data_subcarriers=8, pilot_subcarriers=2)
BOTH = {"benchmark": "benchmark", "lmmse": "lmmse"}


def run(simulator=Simulator(SMALL), drops=20, estimators=BOTH, **keys):  # noqa: B008
    sweep = NmseSweep(Setting(simulator), estimators, **keys)
    return sweep.report([sweep.measure(Block("validation", 0, 0, drops))])


def test_a_row_holds_the_weighted_nmse_and_the_paired_gain():
    drops = Block("validation", 0, 0, 20).draw(Simulator(SMALL))

    def total(values):
        return (drops.weight * values.abs().square().sum((1, 2, 3, 4))).sum().item()

    errors = [total(ua.load(name)(drops.observe(2)).signal - drops.signal) for name in BOTH]
    _, row = run(adc_bits=[2], baselines=["benchmark"]).rows
    assert row["nmse_db"] == pytest.approx(10 * math.log10(errors[1] / total(drops.signal)))
    assert row["gain_over_benchmark_db"] == pytest.approx(10 * math.log10(errors[0] / errors[1]))
    assert row["ci_low_db"] < row["nmse_db"] < row["ci_high_db"]
    assert (row["fronthaul_bits"], row["drops"]) == (math.inf, 20)


def test_importance_sampling_agrees_with_plain_sampling_where_that_converges():
    mild = replace(SMALL, area_side_m=120.0, height_difference_m=30.0, shadowing_db=3.0)
    mild = replace(mild, snr_shift_db=-15.0, adc_bits=5)
    plain, tilted = (run(Simulator(mild, importance=a), 8000).rows[0] for a in (0.0, 0.6))
    assert plain["ci_high_db"] - plain["nmse_db"] < 0.15
    assert tilted["nmse_db"] == pytest.approx(plain["nmse_db"], abs=0.15)
    assert tilted["median_db"] == pytest.approx(plain["median_db"], abs=0.2)

    # Without its weights the tilted draw is far off, so the agreement is no accident.
    sweep = NmseSweep(Setting(Simulator(mild)), BOTH)
    block = sweep.measure(Block("validation", 0, 0, 2000))
    stripped = {"weight": np.ones_like(block["weight"]), "controls": 0 * block["controls"]}
    unweighted = sweep.report([{**block, **stripped}]).rows[0]
    assert unweighted["nmse_db"] < plain["nmse_db"] - 0.6


def test_a_non_finite_output_is_counted_and_not_averaged_away():
    def failing(observation):
        signal = ua.load("lmmse")(observation).signal.clone()
        signal[3, ..., 0, 0] = math.nan
        return ua.Estimate(signal)

    report = run(estimators={**BOTH, "mine": failing}, baselines=["lmmse"], figures={"f": {}})
    row = report.rows[-1]
    assert (row["non_finite"], row["worst_excess_over_lmmse_db"]) == (1, math.inf)
    assert math.isnan(row["nmse_db"])
    assert "Non-finite outputs: 1" in report.summary


def test_the_last_layer_is_the_output():
    report = run(estimators={"short": ua.UnfoldedADMM.classical(layers=3)}, trace={})
    layers = report.tables["layers"]
    assert [row["layer"] for row in layers] == [1, 2, 3]
    assert layers[-1]["nmse_db"] == pytest.approx(report.rows[0]["nmse_db"], abs=1e-3)


def test_the_measured_rate_is_the_length_of_a_packet():
    class Padded:
        bits = 1

        def __call__(self, estimate, observation):
            return torch.zeros_like(estimate.signal)

        def encode(self, estimate, observation):
            return bytes(estimate.signal.numel())

    row = run(fronthauls={"mine": Padded()}, packets=2).rows[1]
    assert (row["fronthaul"], row["bits_per_sample"], row["nmse_db"]) == ("mine", 4, 0)


def test_a_filter_chooses_the_points_that_go_through_a_codec():
    link = {"codec": "lloyd_max", "bits": [2, 4], "where": {"estimator": "lmmse", "adc_bits": [1]}}
    rows = run(adc_bits=[1, 2], fronthauls={"scalar": link}).rows
    coded = [(r["estimator"], r["adc_bits"], r["fronthaul_bits"]) for r in rows]
    assert [c for c in coded if c[2] < math.inf] == [("lmmse", 1, 2), ("lmmse", 1, 4)]


def test_a_varied_field_reaches_the_simulator():
    rows = run(vary={"snr_shift_db": [-40, -30]}, estimators={"benchmark": "benchmark"}).rows
    assert [row["snr_shift_db"] for row in rows] == [-40, -30]
    assert rows[0]["nmse_db"] - rows[1]["nmse_db"] == pytest.approx(10, abs=0.5)


def test_a_figure_shows_the_rows_and_keeps_a_users_name_as_text(tmp_path):
    name = r"$\frac$"
    report = run(estimators={name: "lmmse"}, adc_bits=[3, 1], figures={"f": {"x": "adc_bits"}})
    [line] = report.figures["f"].axes[0].lines
    assert line.get_xydata().tolist() == [[r["adc_bits"], r["nmse_db"]] for r in report.rows[::-1]]
    png, pdf = save_figure(report.figures["f"], tmp_path / "f")
    assert (png.read_bytes()[1:4], pdf.read_bytes()[1:4]) == (b"PNG", b"PDF")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"adc_bits": [0]}, "study.adc_bits"),
        ({"adc_bits": []}, "study.adc_bits is empty"),
        ({"constellations": ["7qam"]}, "7qam"),
        ({"vary": {"colour": [1]}}, "colour"),
        ({"cases": {"a": {"users": 0}}}, "scenario.users"),
        ({"baselines": ["ep"]}, "study.baselines"),
        ({"estimators": ["lmmse"]}, "study.estimators"),
        ({"estimators": {"mine": 3}}, "mine"),
        ({"estimators": {"mine": lambda o: o.samples}}, "must return Estimate"),
        ({"estimators": {"mine": lambda o: ua.Estimate(o.samples)}}, "must give a signal"),
        ({"fronthauls": {"zip": {"bits": [2]}}}, "zip"),
        ({"fronthauls": {"bfp": {}}}, "no bits"),
        ({"trace": {"depth": 1}}, "study.trace"),
        ({"figures": {"../f": {}}}, "names a file"),
        ({"figures": {"f": {"x": "users"}}}, "figures.f.x"),
        ({"figures": {"f": {"above": "lmmse"}}}, "figures.f.above"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        run(**keys)


def test_ablated_models_are_named_by_what_they_lack(tmp_path):
    part = next(iter(PARTS))
    ua.save(ua.UnfoldedADMM(layers=2, without=[part]), tmp_path / "a" / "model.pt")
    with pytest.raises(ValueError, match="needs the full model"):
        models_in(tmp_path)
    ua.save(ua.UnfoldedADMM(layers=2), tmp_path / "b.pt")
    assert list(models_in(tmp_path).items()) == [
        ("full", str(tmp_path / "b.pt")),
        (f"without {part}", str(tmp_path / "a" / "model.pt")),
    ]
