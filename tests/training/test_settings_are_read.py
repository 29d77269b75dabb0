import pytest

import unfolded_admm as ua
from unfolded_admm import cli
from unfolded_admm.configuration import compose, plain
from unfolded_admm.training import report
from unfolded_admm.training.loss import Loss
from unfolded_admm.training.progress import describe
from unfolded_admm.training.start import checked_values, estimator_for

QUICK = ["steps=1", "batch=2", "validation_batches=1", "model.layers=2", "slots=none"]


def with_recipe(tmp_path, text):
    (tmp_path / "recipe").mkdir()
    (tmp_path / "recipe/mine.yaml").write_text(text)
    return ["--config-dir", str(tmp_path), "recipe=mine"]


def refusal(capsys, tmp_path, command, *words):
    with pytest.raises(SystemExit) as stop:
        cli.main([command, *words, f"output_dir={tmp_path}/run"])
    assert stop.value.code
    assert not (tmp_path / "run/model.pt").exists()
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("+dataset=site", "data"),
        ("+learning_rate=0.1", "lr"),
        ("+scenario.user=2", "scenario.users"),
        ("+trainer.max_step=2", "trainer.max_steps"),
        ("+model.layer=2", "layers"),
    ],
)
def test_a_key_that_nothing_reads_is_named_with_the_nearest(capsys, tmp_path, key, nearest):
    assert f"{nearest}. Correct it" in refusal(capsys, tmp_path, "train", *QUICK, key)


@pytest.mark.parametrize(
    ("text", "message"),
    [("learning_rate: 0.1\n", "learning_rate"), ("# nothing\n", "holds no setting")],
)
def test_a_recipe_that_would_do_nothing_is_refused(capsys, tmp_path, text, message):
    assert message in refusal(capsys, tmp_path, "train", *with_recipe(tmp_path, text), *QUICK)


@pytest.mark.parametrize(
    "choice", ["{low: 2, high: 2}", "{values: [2, 5], weights: [1, 0]}", "[2]"]
)
def test_any_choice_in_a_recipe_replaces_the_default_one(tmp_path, choice):
    recipe = with_recipe(tmp_path, f"scenario:\n  adc_bits: {choice}\n")
    cli.main(["train", *recipe, *QUICK, f"output_dir={tmp_path}/run"])
    assert ua.load(tmp_path / "run/checkpoints/last.ckpt").trained_on["adc_levels"] == [4, 4]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["loss=bits", "scenario.users=3"], "scenario is a setting of the obs.*slots.mix"),
        (["loss=bits", "channel=rayleigh"], "channel is a setting of the obs"),
        (["loss=bits", "per_drop_weight=0.9"], "per_drop_weight is for the loss nmse"),
        (["init=unfolded", "model=unfolded_plain"], "the model PlainUnfolding cannot apply"),
        (["init=unfolded", "+model.layres=3"], "nearest known one is .*layers"),
        (["init=unfolded_plain", "model.hidden=4"], "model.hidden=4 cannot apply"),
        (["loss=samples"], "recipe=radio"),
    ],
)
def test_a_setting_without_effect_is_refused(tmp_path, overrides, message):
    with pytest.raises(ValueError, match=message):
        ua.train(*overrides, steps=1, output_dir=tmp_path)


def test_init_may_be_of_the_model_that_is_named():
    values = checked_values(compose("train", ["recipe=plain", "init=unfolded_plain"]))
    assert type(estimator_for(values, Loss("nmse"), None, None)).__name__ == "PlainUnfolding"


@pytest.mark.parametrize(("excess", "words"), [(-2.5, "2.5 dB better"), (1.0, "1.0 dB worse")])
def test_the_worst_drop_is_said_to_be_better_or_worse(excess, words):
    scores = {"nmse_db": 0, "classical_nmse_db": 0, "loss": 0, "worst_drop_over_lmmse_db": excess}
    assert describe(scores).endswith(f"worst drop {words} than LMMSE")


def test_a_figure_that_cannot_be_drawn_is_refused_by_name(capsys, tmp_path):
    words = "experiment=snr", "drops=2", "+study.figures.snr.y=ber"
    assert "The figure snr was not drawn" in refusal(capsys, tmp_path, "evaluate", *words)


def test_the_released_recipes_keep_the_settings_of_their_time():
    values = plain(compose("train", ["recipe=observations"]))
    assert [values[key] for key in ("batch", "lr", "earlier_layers_weight")] == [16, 0.008, 0.1]


def test_the_report_counts_the_layers_that_three_learned_ones_replace():
    before, after = [-1, -2, -3, -4, -5, -6.0], [-2, -4, -5, -6, -6, -6.0]
    text = report.table({"Slots": before}, {"Slots": after}, "NMSE (dB)", True)
    assert "3 learned layers do the work of 5" in text
