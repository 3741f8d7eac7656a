"""What a run says of its steps, and of an objective that runs away."""

import math
import shlex
from itertools import pairwise

import pytest
import torch
from running import SMALL, composed, succeeds, train_command, wandb_records, weights

from sdlbfgs.report.run_figure import run_figure
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.loop.blow_up import BlowUp
from sdlbfgs.training.methods.base import Diverged
from sdlbfgs.training.run.divergence import has_run_away

NETWORK = "model=mlp model.activation=relu model.hidden=[16,16]"
EXPLODING = f"{NETWORK} optimizer=sdlbfgs_vr optimizer.lr=1 optimizer.delta=0.001 budget.steps=4"


@pytest.mark.parametrize("optimizer", ["sdlbfgs_vr", "adam", "ssbroyden"])
def test_step_norm_is_the_distance_that_the_weights_moved(run, optimizer):
    before, after = (run(f"optimizer={optimizer} schedule=constant budget.steps={k} evaluations={k}") for k in (3, 4))
    distance = torch.dist(weights(before)["weight"], weights(after)["weight"]).item()
    last = after.read_rows()[-1]
    assert last["step_norm"] == pytest.approx(distance, rel=1e-5)
    assert ("gamma" in last) == (optimizer == "sdlbfgs_vr")


def test_a_row_has_the_extremes_of_all_the_steps_since_the_one_before(run):
    each, few = (run(f"{NETWORK} optimizer=sdlbfgs budget.steps=20 evaluations={k}").read_rows() for k in (20, 2))
    for before, row in pairwise(few):
        between = each[before["step"] + 1 : row["step"] + 1]
        assert row["step_norm"] == max(one["step_norm"] for one in between)
        assert row["gamma"] == min(one["gamma"] for one in between)


def test_the_curves_show_the_diagnostics_of_a_quasi_newton_run_only(run):
    labels = {
        name: {axes.get_ylabel() for axes in run_figure(run(f"optimizer={name} budget.steps=8").read_rows(), "").axes}
        for name in ("sdlbfgs", "sgd")
    }
    assert labels["sdlbfgs"] - labels["sgd"] == {"Longest step", "Least gamma", "Share of the pairs"}


def test_the_diagnostics_reach_wandb(run):
    records = wandb_records(run("optimizer=sdlbfgs budget.steps=4 wandb.mode=offline"))
    names = {item.key or item.nested_key[0] for record in records for item in record.history.item}
    assert {"step_norm", "gamma"} <= names


def test_a_run_that_explodes_says_why_and_gives_a_command_that_works(tmp_path):
    done = train_command(f"{SMALL} {EXPLODING} evaluations=4 hydra.run.dir=first", tmp_path)
    folder = RunFolder(tmp_path / "first")
    result = folder.read_result()
    rows = folder.read_rows()
    assert done.returncode == 1
    assert result["status"] == "diverged"
    assert 10 * rows[0]["train_loss"] < result["train_loss"] < math.inf
    assert "larger budget" not in done.stdout + done.stderr
    lengths = [row["step_norm"] for row in rows]
    factor, step = max((lengths[k] / max(lengths[:k]), k) for k in range(2, len(rows)))
    assert f"step {step} was {factor:.3g} times as long as any before it" in done.stdout.lower()
    assert f"{result['damped'] / 4:.1%} damped, {result['negative_curvature'] / 4:.1%} with s'y < 0" in done.stdout

    _, *words = shlex.split(result["message"].splitlines()[-1])
    assert words[-1] == "optimizer.adaptive=true"
    assert train_command(f"{shlex.join(words)} hydra.run.dir=second", tmp_path).returncode == 0
    assert "\nDiverged after 5 steps" in train_command("resume=first budget.steps=5", tmp_path).stdout


@pytest.mark.parametrize(
    ("objectives", "expected"),
    [
        ([1, 1e9, 0.5], False),
        ([1, 0.5, 9], False),
        ([1, 0.5, 11], True),
        ([-2, -3, -1], False),
        ([-2, -3, 30], True),
        ([1e-9, -5, 0.1], False),
        ([0, 0], False),
    ],
)
def test_only_an_end_far_above_the_start_has_run_away(objectives, expected):
    assert has_run_away([{"train_loss": value} for value in objectives]) == expected


@pytest.mark.parametrize("optimizer", ["sdlbfgs", "sdlbfgs_vr"])
def test_an_adaptive_run_resumes_exactly(run, optimizer):
    keys = f"{NETWORK} optimizer={optimizer} optimizer.adaptive=true"
    whole = run(f"{keys} budget.steps=80 evaluations=1")
    part = run(f"{keys} budget.steps=37 evaluations=1")
    succeeds(f"resume={part.path} budget.steps=80", part.path)
    torch.testing.assert_close(weights(part), weights(whole), atol=0, rtol=0)
    assert max(row["step_norm"] for row in part.read_rows()) == whole.read_rows()[-1]["step_norm"]


def test_the_defaults_follow_adaptive_and_the_users_values_win():
    paper, adaptive = (composed(f"dataset=mnist optimizer.adaptive={switch}") for switch in ("false", "true"))
    assert paper.batch_size == 125
    assert paper.optimizer["lr"] == 0.5
    assert adaptive.batch_size == 1000
    assert adaptive.optimizer["lr"] == 0.1
    assert composed("optimizer=sdlbfgs").schedule["beta"] == 0.6
    assert composed("optimizer=sdlbfgs optimizer.adaptive=true").schedule["beta"] == 0
    given = composed("optimizer=sdlbfgs optimizer.adaptive=true optimizer.lr=1 schedule.beta=0.6")
    assert given.optimizer["lr"] == 1
    assert given.schedule["beta"] == 0.6


@pytest.mark.parametrize(
    ("keys", "is_adaptive"),
    [
        ("", False),
        ("dataset=rcv1 optimizer=sdlbfgs", False),
        ("dataset=mnist", False),
        ("dataset=mnist model=cnn", True),
        ("model=mlp", True),
        ("dataset=text optimizer=sdlbfgs", True),
        ("dataset=file dataset.path=my.csv", True),
        ("dataset=custom dataset._target_=own_code.blobs model=svm", True),
        ("model=mlp optimizer.delta=0.1", False),
        ("model=mlp optimizer.damping=powell", False),
        ("model=mlp optimizer.estimator=sarah", False),
        ("optimizer.initial_matrix=diagonal", True),
    ],
)
def test_the_papers_rule_is_the_default_only_on_its_problems_and_with_its_options(keys, is_adaptive):
    assert composed(keys).optimizer["adaptive"] is is_adaptive


@pytest.mark.parametrize(("keys", "rule"), [("", "the paper's rule"), ("model=mlp", "the adaptive rules")])
def test_a_run_says_which_rule_it_uses(run, capsys, keys, rule):
    run(f"{keys} budget.steps=1")
    assert capsys.readouterr().out.count(f"This run uses {rule}.") == 1


def test_a_run_that_has_blown_up_stops_long_before_its_budget(run):
    keys = "model=mlp model.activation=relu model.hidden=[30,30] model.l2=0 trainer.precision=64-true"
    result = run(f"{keys} optimizer=sdlbfgs_vr optimizer.delta=0.01 optimizer.lr=1 budget.steps=5000").read_result()
    assert result["status"] == "diverged"
    assert result["step"] < 200
    assert result["message"].startswith("The objective rose from")


def test_a_loss_that_is_on_its_way_back_is_no_blow_up():
    blow_up = BlowUp()
    blow_up.start_at(2.0)
    for step in range(1000):
        blow_up.judge(1e12 * 0.99**step)
    with pytest.raises(Diverged):
        list(map(blow_up.judge, [1e7] * 50))
