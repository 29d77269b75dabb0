import pytest
import torch

import unfolded_admm as ua
from unfolded_admm import cli, metrics
from unfolded_admm.configuration import compose, simulator_from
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
