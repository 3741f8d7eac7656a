import json
import math
import re

import numpy as np
import pytest
import torch
from running import FOR_ANY_LOSS, SMALL, composed, wandb_records, without_seconds

from sdlbfgs.data import synthetic
from sdlbfgs.errors import UserError
from sdlbfgs.optim.curvature import products
from sdlbfgs.run_folder.columns import COLUMNS, DIAGNOSTIC_COLUMNS
from sdlbfgs.training.loop.clock import Clock
from sdlbfgs.training.run.components import BUILT_IN, checked

T = 601
M = 20


@pytest.mark.parametrize("optimizer", FOR_ANY_LOSS)
@pytest.mark.with_pictures
def test_every_optimizer_trains_within_its_budget(run, optimizer):
    folder = run(f"optimizer={optimizer} budget.sfo=9001")
    rows = folder.read_rows()
    result = folder.read_result()
    assert result["status"] == "finished"
    assert rows[0]["step"] == 0
    assert rows[0]["sfo"] == 0
    assert rows[0]["train_loss"] == 1.0
    scale = ["gamma"] if optimizer in ("sdlbfgs", "sdlbfgs_vr") else []
    scale += [] if optimizer in ("sdlbfgs_auto", "ssbroyden", "lbfgs") else ["step_size"]
    assert {name: result[name] for name in (*COLUMNS, "test_loss", "step_norm", *scale)} == rows[-1]
    assert 9001 - T - 3 * M < result["sfo"] <= 9001
    assert result["train_loss"] < 0.5
    assert result["test_accuracy"] > 0.85
    assert folder.curves_file.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("overrides", "sfo"),
    [
        ("optimizer=sgd", 40 * M),
        ("optimizer=sdlbfgs dataset.stream=true", 80 * M),
        ("optimizer=svrg", 2 * T + 78 * M),
        ("optimizer=sdlbfgs_vr optimizer.inner_steps=10", 4 * T + 116 * M),
        ("optimizer=sdlbfgs_vr warm_start.steps=15 warm_start.batch_size=7", 15 * 7 + T + 74 * M),
    ],
)
def test_sfo_calls_are_exact(run, overrides, sfo):
    result = run(f"{overrides} budget.steps=40").read_result()
    assert result["step"] == 40
    assert result["sfo"] == sfo


@pytest.mark.parametrize("optimizer", FOR_ANY_LOSS)
def test_every_optimizer_takes_a_budget_of_steps(run, optimizer):
    result = run(f"optimizer={optimizer} budget.steps=7").read_result()
    assert result["status"] == "finished"
    assert result["step"] == 7
    assert result["train_loss"] < 1


def test_the_first_budget_reached_ends_the_run(run):
    assert run("optimizer=sgd budget.steps=1000 budget.passes=1 budget.sfo=9999").read_result()["sfo"] == 600
    assert run("optimizer=sgd budget.steps=1000").read_result()["sfo"] == 1000 * M  # beyond the default budget


@pytest.mark.parametrize("optimizer", FOR_ANY_LOSS)
def test_a_budget_that_cannot_pay_for_one_step_names_one_that_can(run, tmp_path, optimizer):
    with pytest.raises(UserError, match="cannot pay for one step") as refusal:
        run(f"optimizer={optimizer} budget.sfo=5")
    assert not list(tmp_path.iterdir())
    for budget in re.findall(r"budget\.\w+=\d+", str(refusal.value)):
        assert run(f"optimizer={optimizer} {budget}").read_result()["step"] > 0


@pytest.mark.parametrize(
    ("schedule", "factor"),
    [
        ("constant", lambda k: 1),
        ("inverse", lambda k: 1 / k),
        ("power schedule.beta=0.7", lambda k: k**-0.7),
        ("cosine", lambda k: math.cos(math.pi * (k - 1) / 12) ** 2),
    ],
)
def test_a_run_is_gradient_descent_by_hand(run, schedule, factor):
    folder = run(f"optimizer=sgd optimizer.lr=2 schedule={schedule} batch_size=601 budget.steps=6 trainer.precision=64")
    data = synthetic.load(0, 40, 0.2, T, 300, False, "zero")

    def gradient(x, examples):
        signs = 2 * examples.targets - 1
        return examples.features.T @ (-signs / np.cosh(examples.features @ x) ** 2) / len(signs) + 2e-4 * x

    x = np.zeros(40)
    for k in range(1, 7):
        x = x - 2 * factor(k) * gradient(x, data.train)
    np.testing.assert_allclose(torch.load(folder.checkpoint_file)["state_dict"]["weight"], x, atol=1e-12)
    result = folder.read_result()
    assert result["train_sng"] == pytest.approx(np.sum(gradient(x, data.train) ** 2))
    assert result["test_sng"] == pytest.approx(np.sum(gradient(x, data.test) ** 2))
    assert result["test_accuracy"] == np.mean((data.test.features @ x > 0) == data.test.targets)


def test_the_seed_decides_a_run_and_evaluation_does_not(run):
    common = "optimizer=sdlbfgs_vr model=mlp budget.passes=5"
    first, dense, other = (without_seconds(run(f"{common} {extra}")) for extra in ("", "evaluations=9", "seed=1"))
    between_rows = dict.fromkeys(DIAGNOSTIC_COLUMNS)
    assert first[-1] | between_rows == dense[-1] | between_rows != other[-1] | between_rows
    assert len(first) == 5 < len(dense)


@pytest.mark.parametrize("optimizer", ["sgd", "sdlbfgs_vr"])
@pytest.mark.with_pictures
def test_divergence_is_a_result_with_curves_and_a_hint(run, optimizer):
    folder = run(f"optimizer={optimizer} optimizer.lr=1e9 schedule=constant")
    result = json.loads(folder.result_file.read_text(), parse_constant=pytest.fail)
    assert result["status"] == "diverged"
    assert "smaller optimizer.lr" in result["message"]
    assert len(folder.read_rows()) >= 2
    assert folder.curves_file.exists()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("optimizer=sdbfgs dataset.features=10001 dataset.density=0.001", "Use SdLBFGS"),
        ("optimizer=svrg dataset.stream=true", "dataset.stream=false"),
        ("optimizer.lr=-1", "optimizer.lr=-1 is not valid"),
        ("optimizer.delta=nan", "finite"),
        ("optimizer.history_size=2.5", "optimizer.history_size=2.5"),
        ("+model.width=3", "Unknown key model.width"),
        ("dataset.start=one", "'zero' or 'paper'"),
        ("trainer.precision=16-mixed", "bf16-mixed"),
        ("wandb.project=a/b wandb.mode=offline", "wandb.project=a/b has the character '/'"),
    ],
)
def test_an_impossible_run_is_refused_before_it_writes(run, tmp_path, overrides, message):
    with pytest.raises(UserError, match=message):
        run(overrides)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("optimizer", "key", "rule"),
    [
        ("sdlbfgs", "history_size=-1", "from 0 to 10,000"),
        ("sdlbfgs", "delta=0", "above 0"),
        ("sdlbfgs", "damping=none", "'initial' or 'powell'"),
        ("sdlbfgs_vr", "history_size=10001", "from 0 to 10,000"),
        ("sdlbfgs_vr", "estimator=saga", "'svrg' or 'sarah'"),
        ("ssbroyden", "history_size=0", "1 or more"),
        ("autosoap", "weight_decay=-1", "0 or more"),
    ],
)
def test_the_class_refuses_an_option_when_the_config_is_checked(optimizer, key, rule):
    section = composed(f"optimizer={optimizer} optimizer.{key}").optimizer
    with pytest.raises(UserError, match=rf"^optimizer\.{key} is not valid: .*{rule}\.$"):
        checked("optimizer", section)


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind, names in BUILT_IN.items() for name in names])
def test_every_config_passes_its_schema(kind, name):
    section = getattr(composed(f"{kind}={name} {'dataset.path=x' * (name == 'file')}"), kind)
    assert section["name"] == name
    assert callable(checked(kind, section))


def test_wandb_gets_every_row_against_sfo(run):
    folder = run("budget.passes=2 wandb.mode=offline", base=SMALL)
    records = list(wandb_records(folder))
    history = [{i.nested_key[0]: json.loads(i.value_json) for i in r.history.item} for r in records if r.history.item]
    assert [
        {name: row[name] for name in (*COLUMNS, "test_loss", *DIAGNOSTIC_COLUMNS)} for row in history
    ] == folder.read_rows()
    assert [record.metric.step_metric for record in records if record.metric.glob_name] == ["sfo"]


def test_reuters_reaches_its_minimum(run, real_data):
    folder = run(
        f"data_dir={real_data('Reuters21578.mat')}", "optimizer=sdlbfgs_vr dataset=reuters wandb.mode=disabled"
    )
    assert folder.read_result()["train_loss"] == pytest.approx(0.14313075445, abs=1e-5)
    assert folder.read_result()["test_accuracy"] >= 0.985


def test_mnist_trains(run, real_data):
    overrides = f"optimizer=sdlbfgs_vr dataset=mnist budget.passes=2 evaluations=1 data_dir={real_data('mnist')}"
    assert run(overrides, base="wandb.mode=disabled").read_result()["test_accuracy"] > 0.85


@pytest.mark.parametrize("optimizer", ["sdlbfgs_vr", "sdlbfgs_auto"])
def test_bf16_mixed_trains(run, optimizer):
    common = f"optimizer={optimizer} model=mlp model.hidden=[8] budget.passes=15"
    mixed, full = (run(f"{common} trainer.precision={name}").read_result() for name in ("bf16-mixed", "32-true"))
    assert full["train_loss"] != mixed["train_loss"] < 0.35
    assert mixed["test_accuracy"] > 0.85


def test_the_kernels_are_compiled_before_the_clock_starts(run, monkeypatch):
    zeros = products.CompiledProducts.zeros
    monkeypatch.setattr(products.CompiledProducts, "zeros", lambda *given: events.append("compile") or zeros(*given))
    now = Clock.now
    events = []
    monkeypatch.setattr(Clock, "now", lambda self: events.append("clock") or now(self))
    run(f"optimizer=sdlbfgs budget.steps=2 dataset.features={products.COMPILE_FROM // 20} dataset.density=0.01")
    assert events[:2] == ["compile", "clock"]
    assert events.count("compile") == 1
