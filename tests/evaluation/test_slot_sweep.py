import pytest
import torch

import unfolded_admm as ua
from unfolded_admm import cli, metrics
from unfolded_admm.configuration import compose, instantiate, simulator_from
from unfolded_admm.evaluation.study import Block, Setting
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.simulation import Stream

SMALL = [
    "experiment=slots",
    "drops=4",
    "scenario.symbols=2",
    "scenario.users=2",
    "study.adc_bits=[2]",
    "study.cases.one_symbol=null",
    "study.cases.nr_16qam=null",
    "study.cases.nr.adc_bits=[3]",
    "study.cases.nr.scenario.symbols=3",
    "study.cases.nr.share=0.5",
]


def test_the_table_has_each_cases_own_drops_and_their_errors(tmp_path):
    cli.main(["evaluate", *SMALL, f"output_dir={tmp_path}"])
    rows = {(r["case"], r["estimator"]): r for r in read_results(tmp_path / "results.csv")}
    assert {(key[0], r["drops"], r["adc_bits"]) for key, r in rows.items()} == {
        ("Paper slot", 4, 2),
        ("NR slot at 10 dB", 2, 3),
    }
    drops = simulator_from(compose("evaluate", SMALL)).draw_slots(4, Stream.of("test", 0, 0))
    for name, told in ("unfolded", False), ("true_channel", True):
        estimate, row = ua.load("unfolded")(drops.observe(2, told)), rows["Paper slot", name]
        nmse = metrics.nmse_db(drops.on_data(estimate.signal), drops.signal, drops.weight)
        wrong = ((drops.on_data(estimate.llr) > 0) != drops.bits).double().flatten(1).mean(1)
        assert row["nmse_db"] == pytest.approx(nmse, abs=0.002)
        assert row["ber"] == pytest.approx((wrong @ drops.weight / drops.weight.sum()).item(), 1e-4)
    assert (tmp_path / "slots_ber.png").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("study.true_channel=mine", "true_channel is 'mine'"),
        ("+study.bound=true", "no bound"),
        ("+study.detectors=[zf]", "detectors has 'zf'"),
        ("+study.aps=[1,2]", "needs a central unit"),
        ("+study.over=[[ep,bfp,2]]", "no chain of this study"),
        ("+study.with_decoder=[ep]", "Set study.code_rate"),
        ("study.cases.nr.share=0", "share is 0"),
        ("study.figures.slots_ber.y=ser", "y is 'ser'"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, capsys, override, message):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["evaluate", "experiment=slots", override, f"output_dir={tmp_path}"])
    assert message in capsys.readouterr().err


def test_a_network_of_slots_has_the_errors_of_its_packets(tmp_path):
    small = ["experiment=network", "drops=2", "scenario.aps=2", "scenario.symbols=4"]
    small += ["scenario.users=2", "study.adc_bits=[2]"]
    cli.main(["evaluate", *small, f"output_dir={tmp_path}"])
    rows = read_results(tmp_path / "results.csv")
    (row,) = (
        r
        for r in rows
        if (r["estimator"], r["fronthaul"], r["detector"]) == ("unfolded", "transform", "ep")
    )
    drops = simulator_from(compose("evaluate", small)).draw_slots(2, Stream.of("test", 0, 0))
    slot, codec = drops.observe(2), ua.codec("transform", 2, aim="detection")
    estimate, wrong = ua.load("unfolded")(slot), []
    for drop in range(2):
        packets = [codec.encode(estimate[drop, ap], slot[drop, ap]) for ap in range(2)]
        llr = ua.detect([codec.decode(packet, slot[drop, 0].frame) for packet in packets])
        wrong.append((drops.on_data(llr[None, None]) > 0) != drops.bits[drop])
    assert row["ber"] == pytest.approx(torch.stack(wrong).double().mean().item(), abs=2e-3)
    assert row["bits_per_sample"] == pytest.approx(8 * len(packets[0]) / (2 * 4 * 64 * 4), 1e-4)


SMALL_CELL = ["drops=2", "scenario.dft_size=128", "scenario.data_subcarriers=96"]
SMALL_CELL += ["scenario.users=2", "scenario.antennas=4", "study.estimators.ep=null"]


def test_perfect_csi_knows_the_interferers_and_counts_the_users_alone(tmp_path, capsys):
    small = ["experiment=interference", *SMALL_CELL, "scenario.speed_kmh=0"]
    small += ["study.vary.interferer_power_db=[0]"]
    cli.main(["evaluate", *small, f"output_dir={tmp_path}"])
    rows = {row["estimator"]: row for row in read_results(tmp_path / "results.csv")}
    drops = simulator_from(compose("evaluate", small)).draw_slots(2, Stream.of("test", 0, 0))
    llr = drops.on_data(ua.load("unfolded")(drops.told()).llr)[..., :2, :]
    ber = ((llr > 0) != drops.bits).double().mean().item()
    assert rows["true_channel"]["ber"] == pytest.approx(ber, abs=1e-3)
    assert rows["lmmse"]["over_true_channel"] == pytest.approx(rows["lmmse"]["ber"] / ber, 0.02)
    assert rows["lmmse"]["over_true_channel"] > 1
    assert "Bit errors over those of true_channel" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "figures"), [("mobility", 2), ("cell", 3)])
def test_the_cells_experiments_draw_one_panel_a_figure(name, figures):
    quick = ["study.estimators.unfolded=null", "study.true_channel=lmmse"]
    config = compose("evaluate", [f"experiment={name}", *SMALL_CELL, *quick])
    study = instantiate(config.study, setting=Setting(simulator_from(config)))
    report = study.report([study.measure(Block("validation", 0, 0, 2))])
    assert [len(figure.axes) for figure in report.figures.values()] == [1] * figures
    assert all(0 <= row["ber"] < 0.6 for row in report.rows)
