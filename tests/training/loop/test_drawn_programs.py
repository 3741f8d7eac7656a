"""Programs drawn from parts give the answers of a stock `Trainer`, and all that a run adds leaves no trace in them."""

import signal

import pytest
import pytorch_lightning as pl
import torch
from drawn_programs import Data, Model, callback, parts_of
from running import train_command, weights

from sdlbfgs.run_folder.folder import RunFolder

EPOCHS = 4
COMMON = "dataset=custom model=custom schedule=constant wandb.mode=disabled"
ADAMW = "optimizer=adamw optimizer.lr=0.05 evaluations=epoch"
SDLBFGS_VR = "optimizer=sdlbfgs_vr optimizer.lr=0.1 optimizer.delta=1"


def keys_of(seed, plain):
    parts = parts_of(seed, plain)
    targets = {"dataset": "Data", "model": "Model", "callbacks.own": "callback"}
    return " ".join(
        [
            f"{COMMON} budget.epochs={EPOCHS}",
            *(f"++{key}._target_=drawn_programs.{name} +{key}.seed={seed}" for key, name in targets.items()),
            f"+model.plain={plain} trainer.accumulate_grad_batches={parts.accumulation}",
            f"trainer.gradient_clip_val={parts.clipping or 'null'}",
        ]
    )


def stock(seed, plain):
    """Returns the weights, the test loss, the steps and the examples that were trained on."""
    parts = parts_of(seed, plain)
    pl.seed_everything(0, verbose=False)
    data, model = Data(seed), Model(seed, plain)
    sizes = []
    trainer = pl.Trainer(
        max_epochs=EPOCHS,
        accumulate_grad_batches=parts.accumulation,
        gradient_clip_val=parts.clipping,
        callbacks=[
            callback(seed),
            pl.callbacks.LambdaCallback(on_train_batch_start=lambda *given: sizes.append(len(given[2][0]))),
        ],
        accelerator="cpu",
        num_sanity_val_steps=0,
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    trainer.fit(model, data)
    (logged,) = trainer.test(model, data, verbose=False)
    return model.state_dict(), logged["test_loss"], trainer.global_step, sum(sizes)


def assert_as_stock(folder, seed, plain, tolerance):
    expected_weights, test_loss, steps, examples = stock(seed, plain)
    torch.testing.assert_close(weights(folder), expected_weights, atol=tolerance, rtol=0)
    result = folder.read_result()
    assert (result["status"], result["step"], result["sfo"]) == ("finished", steps, examples)
    assert result["test_loss"] == pytest.approx(test_loss, abs=tolerance)


def killed_and_resumed(keys, step, tmp_path):
    kill = (
        f"+callbacks.kill._target_=own_lightning.Signalling +callbacks.kill.steps=[{step}] +callbacks.kill.name=SIGKILL"
    )
    first = train_command(f"{keys} {kill} checkpoint.seconds=1e-9 hydra.run.dir=r", tmp_path)
    assert first.returncode == -signal.SIGKILL, first.stderr
    second = train_command("resume=r checkpoint.seconds=100", tmp_path)
    assert second.returncode == 0, second.stderr
    return RunFolder(tmp_path / "r")


@pytest.fixture(autouse=True)
def no_seed_left_behind(monkeypatch):
    """Undoes what `seed_everything` writes to the environment."""
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(name, "0")
        monkeypatch.delenv(name)


@pytest.mark.parametrize("seed", range(24))
def test_its_own_optimizers_give_a_stock_trainers_weights_bit_for_bit(run, seed):
    assert_as_stock(run("optimizer=own", keys_of(seed, False)), seed, False, tolerance=0)


# These batches are uneven. A run weights those that it accumulates by their examples, and Lightning does not.
@pytest.mark.parametrize("seed", [seed for seed in range(60, 92) if parts_of(seed, True).accumulation == 1])
def test_the_same_optimizer_from_the_config_takes_the_same_steps(run, seed):
    assert_as_stock(run(ADAMW, keys_of(seed, True)), seed, True, tolerance=1e-4)


@pytest.mark.parametrize("seed", range(40, 48))
def test_neither_held_out_rows_nor_evaluations_change_the_module(run, seed):
    keys = f"{keys_of(seed, True)} {SDLBFGS_VR}"
    few, many = run("evaluations=1", keys), run("evaluations=7 +dataset.held_out=2", keys)
    if parts_of(seed).callback != "early stopping":  # which looks at each evaluation
        torch.testing.assert_close(weights(few), weights(many), atol=0, rtol=0)
    assert few.read_result()["test_loss"] != many.read_result()["test_loss"]


@pytest.mark.parametrize("seed", range(48, 56))
def test_a_killed_run_of_its_own_optimizers_ends_as_a_stock_trainer_does(tmp_path, seed):
    folder = killed_and_resumed(f"{keys_of(seed, False)} optimizer=own", 3 + seed % 4, tmp_path)
    assert_as_stock(folder, seed, False, tolerance=0)


@pytest.mark.parametrize("seed", range(56, 60))
def test_a_killed_run_with_snapshots_ends_as_an_unbroken_one_does(run, tmp_path, seed):
    keys = f"{keys_of(seed, True)} {SDLBFGS_VR} evaluations=3"
    folder = killed_and_resumed(keys, 3 + seed % 4, tmp_path)
    torch.testing.assert_close(weights(folder), weights(run(base=keys)), atol=0, rtol=0)
