import csv
import math
import shlex
import shutil
from statistics import median

import pytest
from running import ROOT, SMALL, assert_refused, succeeds, train_command

from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.launch.ladder import beyond_the_best

OPTUNA = f"-m {SMALL} budget.passes=3 hydra/sweeper=optuna hydra.sweep.dir=s"


def results_by_lr(folder, metric):
    found = {}
    for run in (RunFolder(file.parent) for file in folder.rglob("result.json")):
        found.setdefault(run.read_config()["optimizer"]["lr"], []).append(run.read_result()[metric])
    return found


def summary(folder):
    with (folder / "report/summary.csv").open() as stream:
        return {row["method"]: row for row in csv.DictReader(stream)}


def test_an_optimizer_in_the_working_folder_is_tuned_and_its_best_command_runs(tmp_path):
    shutil.copy(ROOT / "examples/own_optimizer/signum.py", tmp_path / "mine.py")
    search = "'optimizer.lr=tag(log,interval(1e-4,1))' seed=0,1,2 hydra.sweeper.n_trials=3"
    printed = succeeds(f"{OPTUNA} optimizer=custom optimizer._target_=mine.Signum {search}", tmp_path)
    losses = results_by_lr(tmp_path, "train_loss")
    best = min(losses, key=lambda lr: median(losses[lr]))
    assert [len(seeds) for seeds in losses.values()] == [3, 3, 3]
    assert float(summary(tmp_path / "s")["Signum"]["train_loss"]) == median(losses[best])

    program, *words = shlex.split(printed.splitlines()[-1])
    succeeds(shlex.join([*words, "hydra.run.dir=again"]), tmp_path)
    assert program == "sdlbfgs-train"
    assert RunFolder(tmp_path / "again").read_result()["train_loss"] in losses[best]


def test_a_repeated_search_draws_the_same_trials_and_warns_of_unequal_methods(tmp_path):
    search = f"{OPTUNA} optimizer=sgd,adam 'optimizer.lr=interval(0.01,1)' hydra.sweeper.n_trials=2"
    train_command(search, tmp_path)
    again = train_command(search, tmp_path)
    assert again.stdout.count("finished before") == 2
    assert "use sweep=study" in again.stderr


def test_an_accuracy_is_maximized_and_a_diverged_trial_is_the_worst(tmp_path):
    search = "optimizer.lr=1e-9,1,1e9 hydra/sweeper/sampler=grid hydra.sweeper.n_trials=3 tune.metric=test_accuracy"
    done = train_command(f"{OPTUNA} optimizer=sgd {search}", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Warning: tune.metric=test_accuracy chooses by the test") == 1
    printed = done.stdout
    assert "1 diverged" in printed
    assert "optimizer.lr=1" in printed.splitlines()[-1].split()
    assert f"The best test_accuracy is {results_by_lr(tmp_path, 'test_accuracy')[1][0]:.8g}" in printed


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{OPTUNA} tune.metric=loss optimizer.lr=1,2", "train_loss"),
        (f"{OPTUNA} sweep=fig5_1", "Leave out"),
        (f"{OPTUNA} optimizer=custom optimizer._target_=absent.Mine 'optimizer.lr=interval(1,2)'", "Cannot import"),
        (f"{OPTUNA} optimizer.lr=1,2 hydra.sweeper.storage=kept.db", "sqlite:///FILE"),
        ("-m 'optimizer.lr=interval(1,2)'", "Add hydra/sweeper=optuna"),
    ],
)
def test_a_search_that_cannot_work_says_why(tmp_path, overrides, message):
    assert_refused(train_command(overrides, tmp_path), message)


@pytest.mark.parametrize(
    ("scores", "more"),
    [
        ({0.1: 5}, [0.03, 0.3]),
        ({0.03: 6, 0.1: 5, 0.3: 4}, [1]),
        ({0.03: 4, 0.1: 5, 0.3: math.inf}, [0.01]),
        ({0.03: 6, 0.1: 5, 0.3: 6}, []),
        ({0.03: 5, 0.1: 5}, []),
        ({1: math.inf, 3: math.inf}, [0.3]),
    ],
)
def test_the_ladder_is_climbed_only_past_a_best_at_its_edge(scores, more):
    assert beyond_the_best(scores) == more


def test_compare_tunes_each_baseline_on_the_users_own_problem(tmp_path):
    own = "dataset=custom dataset._target_=own_code.curve model=custom model._target_=own_code.smooth"
    overrides = f"-m sweep=compare {own} seed=0 budget.passes=8 evaluations=2 wandb.mode=disabled"
    succeeds(overrides, tmp_path)
    rows = summary(*tmp_path.glob("outputs/*/*"))
    tuned = {"sgd", "adam", "adamw", "muon", "svrg", "sdlbfgs", "sdlbfgs_vr"}
    assert rows.keys() == tuned | {"sdlbfgs_auto", "autosoap", "ssbroyden", "lbfgs"}
    assert all(int(rows[name]["settings_tried"]) >= 3 and "lr" not in rows[name]["at_edge"] for name in tuned)


def test_a_stored_search_maximizes_a_logged_metric_goes_on_and_prints_the_best_of_all_its_trials(tmp_path):
    program = "dataset=custom dataset._target_=own_lightning.Data model=custom model._target_=own_lightning.Classifier"
    search = (
        f"-m {program} hydra/sweeper=optuna hydra.sweep.dir=s hydra.sweeper.storage=sqlite:///kept.db optimizer=adam "
        "hydra.sweeper.study_name=mine hydra.sweeper.n_trials=2 'optimizer.lr=tag(log,interval(1e-4,1))' evaluations=2 "
        "budget.passes=2 tune.metric=val/f1 tune.mode=max callbacks=best_checkpoint wandb.mode=disabled"
    )
    for _ in range(2):
        printed = succeeds(search, tmp_path)
    scores = [score for (score,) in results_by_lr(tmp_path, "val/f1").values()]
    assert len(scores) == 4
    succeeds(shlex.join([*shlex.split(printed.splitlines()[-1])[1:], "hydra.run.dir=again"]), tmp_path)
    assert RunFolder(tmp_path / "again").read_result()["val/f1"] == max(scores)
