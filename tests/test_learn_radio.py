import numpy as np
import pytest
import torch

import unfolded_admm as ua
from tests.estimators.test_radio import errors, with_radio
from tests.small_slots import arguments, drawn, write_slots
from unfolded_admm import cli
from unfolded_admm.evaluation.table import read_results
from unfolded_admm.evaluation.true_radio import TrueRadio
from unfolded_admm.phy.quantisers import lloyd_max
from unfolded_admm.simulation import Simulator, Stream

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CHEAP = {"radio": "cheap", "adc_bits": 4, "constellation": "64qam", "snr_db": 25}


@pytest.mark.parametrize("architecture", ["flash", "sar"])
def test_a_learned_radio_is_nearly_the_true_one(architecture):
    fields = CHEAP | {"adc_architecture": architecture, "frequency_offset": 0.1}
    slots = drawn(8, split="train", noise_power_known=True, **fields).observe()
    found, drops = ua.learn_radio(slots, ua.load("unfolded", compiled=True)), drawn(8, **fields)
    true = TrueRadio.of(drops.scenario)
    assert errors(found.model, drops) < 1.25 * errors(with_radio(true), drops)
    assert found.counts == (6, 2, 0)
    assert found.after.noise_db < found.before.noise_db - 3

    rows = found.rows()
    peak = 2 * 10**0.6 / (true.saturation * lloyd_max(4).levels[-1]) ** 2
    compression_db = 5 * (1 + peak**2).log10()
    assert [row["compression_db"] for row in rows] == pytest.approx(
        compression_db.tolist(), abs=0.4
    )
    if architecture == "flash":  # capacitors' errors hold an image, as a gain of I over Q
        assert [row["image_db"] for row in rows] == pytest.approx([-25] * 4, abs=2.5)
        expected = found.radio.without_gain(true.threshold_errors)
        assert (found.threshold_errors - expected).square().mean().sqrt() < 0.12


def test_an_ideal_radio_keeps_the_data_sheet():
    found = ua.learn_radio(drawn(4, **CHEAP | {"radio": None}).observe())
    assert found.model.radio is None
    assert "keeps the data sheet" in str(found)


def test_a_dead_antenna_is_named_in_the_report():
    given = arguments(drawn(3, **CHEAP))
    given["samples"][..., 1] = given["samples"][..., :1, :1, 1]
    found = ua.learn_radio(ua.Slot(**given))
    assert found.heard.tolist() == [True, False, True, True]
    assert "1   hears next to no signal" in str(found)


def test_slots_that_cannot_teach_are_refused_with_the_cause():
    drops = drawn(3, **CHEAP)
    with pytest.raises(ValueError, match="too few slots, 1"):
        ua.learn_radio(drops.observe()[0])
    other_pilots = arguments(drawn(3, 1))["pilots"]
    with pytest.raises(ValueError, match="3 of the 3 slots cannot be received"):
        ua.learn_radio(ua.Slot(**arguments(drops) | {"pilots": other_pilots}))
    with pytest.raises(ValueError, match="4 antennas with 4 ADC levels and of 4 antennas with 16"):
        ua.learn_radio([drops.observe(), drops.observe(2)])
    with pytest.raises(ValueError, match="not from Observation"):
        ua.learn_radio(Simulator().draw(2, Stream.of("validation", 0)).observe())


def test_the_command_keeps_the_shipped_weights_and_overwrites_nothing(tmp_path, capsys):
    site = write_slots(tmp_path / "site", drawn(3, **CHEAP), truths=())
    words = ["train", "recipe=radio", f"data.path={site}", f"output_dir={tmp_path}/mine"]
    cli.main(words)
    assert (tmp_path / "mine/radio.txt").read_text() in capsys.readouterr().out
    assert (tmp_path / "mine/radio.png").exists()
    model, shipped = ua.load(tmp_path / "mine/model.pt"), ua.load("unfolded").state_dict()
    assert model.radio.antennas == 4
    assert all(torch.equal(model.state_dict()[name], weight) for name, weight in shipped.items())
    for more, message in ([], "holds an earlier result"), (["steps=5"], "steps is not used"):
        with pytest.raises(SystemExit, match="2"):
            cli.main(words + more)
        assert message in capsys.readouterr().err


def test_the_experiment_counts_the_errors_of_each_receiver(tmp_path):
    small = ["dft_size=64", "data_subcarriers=36", "users=2", "antennas=4"]
    words = ["experiment=radio", "drops=1", "study.slots=2", "study.slot_counts=[]"]
    words += [f"~study.qualities.{name}" for name in ("ideal", "mild", "between")]
    cli.main(["evaluate", *words, *(f"scenario.{key}" for key in small), f"output_dir={tmp_path}"])
    ber = {row["estimator"]: row["ber"] for row in read_results(tmp_path / "results.csv")}
    assert ber["unfolded+true_radio"] < ber["unfolded+radio"] < ber["unfolded"] < ber["lmmse"]
    assert np.fromfile(tmp_path / "radio.png", np.uint8, 4).tobytes() == b"\x89PNG"


def test_symbols_that_the_frame_leaves_idle_may_hold_anything():
    drops = drawn(4, **CHEAP)
    given = arguments(drops)
    idle = given | {"data": given["data"] & (torch.arange(14) < 12)[:, None]}
    idle["samples"] = given["samples"].clone()
    idle["samples"][:, :, 12:] = given["samples"][:, :, :2].flip(-2)
    with torch.inference_mode():
        found = ua.learn_radio(ua.Slot(**idle))
    assert errors(found.model, drops) < 0.4 * errors(with_radio(None), drops)


@pytest.mark.parametrize(
    ("taught", "used"), [({"channel_known": True}, {"channel_known": True}), ({"dc_db": -5.0}, {})]
)
def test_a_known_channel_or_a_varying_dc_offset_teaches_the_same_radio(taught, used):
    fields = CHEAP | {"adc_bits": 3}
    found, drops = (
        ua.learn_radio(drawn(8, 1, **fields | taught).observe()),
        drawn(8, **fields | used),
    )
    told = errors(with_radio(TrueRadio.of(drops.scenario)), drops)
    assert errors(found.model, drops) < 1.25 * told
