import numpy as np
import own_loaders
import pytest
import torch
from own_loaders import SEEN, Module, Points
from running import assert_same_run, succeeds, weights
from torch.nn.functional import cross_entropy
from torch.utils.data import default_collate

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder

COMMON = (
    "dataset=custom optimizer=adam schedule=constant batch_size=10 budget.passes=2 evaluations=2 wandb.mode=disabled"
)
DATA, MODEL = "dataset._target_=own_loaders.", "model=custom model._target_="
BASE = f"{COMMON} trainer.precision=64-true {DATA}loaders {MODEL}own_loaders.Module"


def trained(folder):
    module = Module().double()
    module.load_state_dict(weights(folder))
    return module


@pytest.mark.parametrize("returns", ["loss", "dict"])
def test_the_columns_are_training_steps_loss_on_each_part(run, returns):
    folder = run(f"+dataset.noise=0 +model.returns={returns} model.l2=0.01", BASE)
    module = trained(folder)
    result = folder.read_result()
    penalty = 0.01 * sum(weight.square().sum().item() for weight in module.parameters())
    for part, loader in zip(("train", "val", "test"), own_loaders.loaders(noise=0), strict=True):
        batch = default_collate([loader.dataset[k] for k in range(len(loader.dataset))])
        outputs = module(batch["x"])
        loss = 3 * cross_entropy(outputs, batch["y"]).item()
        assert result[f"{part}_loss"] == pytest.approx(loss + penalty * (part == "train"), rel=1e-12)
        if part != "train":
            assert result[f"{part}_accuracy"] == (outputs.argmax(dim=1) == batch["y"]).double().mean()


def test_a_given_loss_wins_over_training_step(run):
    pairs = f"{DATA}Points +dataset.size=60"
    own, given = (run(f"{pairs} {loss}", BASE).read_rows()[0] for loss in ("", "model.loss=torch.nn.CrossEntropyLoss"))
    assert own["train_loss"] == pytest.approx(3 * given["train_loss"], rel=1e-12)


def test_augmentation_is_new_in_each_pass_and_the_same_within_a_step(run):
    SEEN.clear()
    result = run("optimizer=sdlbfgs +model.mixes=true budget.passes=4", BASE).read_result()
    assert sum(map(len, SEEN)) == result["sfo"] == 4 * 61
    assert all(map(torch.equal, SEEN[::2], SEEN[1::2]))
    SEEN.clear()
    run("batch_size=61", BASE)
    first, second = (batch[batch[:, 3].argsort()] for batch in SEEN)
    assert torch.equal(first[:, 3], second[:, 3])
    assert (first[:, :3] != second[:, :3]).all()


@pytest.mark.parametrize(("optimizer", "workers"), [("adam", 0), ("adam", 1), ("sdlbfgs_vr", 0), ("sdlbfgs_vr", 1)])
def test_a_resumed_run_has_the_augmentation_of_an_unbroken_one(run, tmp_path, optimizer, workers):
    base = f"{BASE} optimizer={optimizer} +model.mixes=true evaluations=1 +dataset.workers={workers}"
    whole, cut = run("budget.passes=5.5", base), run("budget.passes=2.5", base)
    succeeds(f"resume={cut.path} budget.passes=5.5", tmp_path)
    torch.testing.assert_close(weights(cut), weights(whole), atol=0, rtol=0)


def test_two_ranks_equal_one(run, tmp_path):
    succeeds(f"{BASE} +dataset.noise=0 batch_size=11 trainer.devices=2 hydra.run.dir=r", tmp_path)
    ranks, alone = RunFolder(tmp_path / "r"), run("+dataset.noise=0 batch_size=11", BASE)
    torch.testing.assert_close(weights(ranks), weights(alone), atol=1e-10, rtol=0)
    assert ranks.read_rows()[-1] | {"seconds": 0} == pytest.approx(alone.read_rows()[-1] | {"seconds": 0})


@pytest.mark.parametrize("form", ["pair", "words"])
def test_a_dataset_without_augmentation_trains_as_its_arrays_do(run, form):
    common = f"{COMMON} +dataset.form={form} dataset.val_fraction=0.2"
    lazy, arrays = run(f"{DATA}Points +dataset.size=90", common), run(f"{DATA}arrays", common)
    assert_same_run(lazy, arrays)
    assert sdlbfgs.load_predictor(lazy.path).predict([[2, 2, 2, 0]]) == ["1" if form == "pair" else "b"]


def test_a_huge_dataset_is_read_only_as_far_as_it_is_needed(run, monkeypatch, capsys):
    monkeypatch.setattr("sdlbfgs.data.loaders.EVALUATION_SIZE", 100)
    monkeypatch.setattr(own_loaders, "huge", lambda: points, raising=False)
    points = Points(300_000)
    result = run(f"{DATA}huge model=mlp budget.steps=3 evaluations=1", COMMON).read_result()
    assert points.reads < 1000
    assert result["sfo"] == 30
    assert "100 of the 240,000 training examples" in result["evaluated_on"]
    assert result["evaluated_on"] in capsys.readouterr().out


@pytest.mark.parametrize("ragged", [False, True])
def test_a_language_model_learns_from_sequences_of_targets(run, ragged):
    overrides = f"{DATA}sentences +dataset.ragged={ragged} {MODEL}own_loaders.bigram optimizer.lr=1 budget.passes=5"
    result = run(overrides, COMMON).read_result()
    assert result["test_accuracy"] == 1
    assert result["test_loss"] < 0.01


@pytest.mark.parametrize("form", ["alone", "dict"])
def test_a_model_gives_the_loss_of_examples_without_targets(run, form):
    overrides = f"{DATA}Points +dataset.size=60 +dataset.form={form} {MODEL}own_loaders.Centre optimizer=lbfgs"
    folder = run(f"{overrides} budget.passes=20", COMMON)
    np.testing.assert_allclose(weights(folder)["centre"], [1, 1, 1, 0], atol=0.4)
    assert folder.read_result()["train_sng"] < 1e-8
    assert folder.read_result()["test_accuracy"] is None


def test_samplers_of_some_rows_keep_their_split(run):
    SEEN.clear()
    run(f"{DATA}split_by_samplers budget.passes=1", BASE)
    assert sorted(torch.cat(SEEN)[:, 3].mul(1000).round().tolist()) == list(range(10, 50))


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("", "will train what configure_optimizers names. For its own, set optimizer=own."),
        ("dataset.val_fraction=0.5", "dataset.val_fraction (there is a validation set)"),
        (f"{DATA}Data", "so the test columns are empty.\n61 examples are to train on, and 20 to validate."),
        (f"{DATA}Counted", "has no test set"),
        (f"{DATA}OwnGenerator +dataset.size=9", "cannot be repeated or resumed exactly"),
    ],
)
def test_a_run_says_what_it_does_with_the_users_code(run, capsys, overrides, words):
    run(f"{overrides} budget.steps=1", BASE)
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+model.returns=float", "a number with no gradient"),
        ("model._target_=own_loaders.Manual", "steps its own optimizers"),
        (f"{DATA}Endless optimizer=sdlbfgs_vr", "may have no end.*__len__"),
        (f"{DATA}split_by_samplers tune.metric=val_loss", "needs a validation set.*dataset.val_fraction"),
        (
            f"{DATA}broken +dataset.workers=0",
            r"^The loader's examples cannot be read .TypeError[^;]*; in own_loaders.py, line \d+\). Mend it.$",
        ),
        (
            f"{DATA}broken +dataset.workers=1",
            r"^The loader's examples cannot be read .TypeError[^;]*; in own_loaders.py, line \d+\). Mend it.$",
        ),
        (f"{DATA}Points +dataset.size=9 +dataset.form=alone {MODEL}own_code.smooth", "no targets.*model.loss"),
        ("+dataset.noise=nan", "not finite at the start"),
    ],
)
def test_code_that_cannot_train_is_refused_before_any_step(run, overrides, message):
    SEEN.clear()
    with pytest.raises(sdlbfgs.UserError, match=message):
        run(overrides, BASE)
    assert not SEEN


def test_a_module_that_never_returns_a_loss_is_refused(run):
    with pytest.raises(sdlbfgs.UserError, match="gave no loss in 10 steps in a row"):
        run("+model.returns=nothing", BASE)


def test_the_built_in_models_refuse_dicts(run):
    with pytest.raises(sdlbfgs.UserError, match="Give your own model"):
        run(f"{DATA}loaders", COMMON)
