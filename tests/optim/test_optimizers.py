import subprocess
import sys
from functools import partial

import numpy as np
import oracles
import pytest
import torch

from sdlbfgs import SVRG, SdBFGS, SdLBFGS, SdLBFGSVR, theory
from sdlbfgs.optim.curvature.products import CompiledProducts


def engine_iterates(problem, make, step_size, inner_steps=None, dtype=torch.float64):
    """Returns the iterates, the optimizer, and the number of examples in each closure call."""
    parts = [torch.tensor(part, dtype=dtype, requires_grad=True) for part in np.split(problem.start, [5])]
    optimizer = make(parts, lr=1.0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: step_size(k + 1))
    iterates, calls = [], []

    def closure(batch):
        calls.append(len(batch))
        optimizer.zero_grad()
        loss = problem.loss(torch.cat(parts), batch)
        loss.backward()
        return loss

    for k, batch in enumerate(problem.batches):
        if inner_steps and k % inner_steps == 0:
            optimizer.snapshot(partial(closure, problem.all))
        before, expected_calls = problem.loss(torch.cat(parts), batch), len(calls) + optimizer.next_closure_calls
        assert optimizer.step(partial(closure, batch)) == before
        assert len(calls) == expected_calls
        scheduler.step()
        iterates.append(torch.cat(parts).detach().numpy())
    return iterates, optimizer, calls


def assert_equal_runs(problem, make, hessian, step_size, inner_steps=None):
    iterates, optimizer, _ = engine_iterates(problem, make, step_size, inner_steps)
    expected = list(oracles.paper_iterates(problem, hessian, step_size, inner_steps))
    np.testing.assert_allclose(iterates, expected, rtol=0, atol=1e-8)
    assert optimizer.negative_curvature == hessian.negative
    assert optimizer.damped == hessian.damped


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("history_size", [0, 1, 5, 20])
@pytest.mark.parametrize(("cls", "inner_steps"), [(SdLBFGS, None), (SdLBFGSVR, 8)])
def test_limited_memory_equals_the_dense_oracle(cls, inner_steps, history_size, seed):
    hessian = oracles.PaperLbfgs(12, history_size, delta=0.3)
    make = partial(cls, history_size=history_size, delta=0.3)
    assert_equal_runs(oracles.SigmoidSvm(seed), make, hessian, lambda k: 0.2 / k**0.5, inner_steps)
    assert 0 < hessian.negative <= hessian.damped < 60, "the problem must reach every branch"


def test_the_compiled_path_equals_the_dense_oracle(monkeypatch):
    monkeypatch.setattr("sdlbfgs.optim.curvature.products.COMPILE_FROM", 0)
    make = partial(SdLBFGSVR, history_size=6, delta=0.3)
    assert_equal_runs(oracles.SigmoidSvm(), make, oracles.PaperLbfgs(12, 6, 0.3), lambda k: 0.1, inner_steps=8)
    history = make([torch.zeros(12, requires_grad=True)])._current_engine().hessian._history
    assert isinstance(history._products, CompiledProducts)


def test_sdbfgs_equals_the_dense_oracle():
    hessian = oracles.DenseBfgs(12)
    assert_equal_runs(oracles.SigmoidSvm(), SdBFGS, hessian, lambda k: 0.02 / k)
    assert 0 < hessian.damped < 60


def test_svrg_equals_the_oracle():
    assert_equal_runs(oracles.SigmoidSvm(), SVRG, oracles.Identity(12), lambda k: 0.3, inner_steps=8)


def test_float32_stays_near_float64():
    single, double = (
        engine_iterates(oracles.SigmoidSvm(), SdLBFGSVR, lambda k: 0.05, 8, dtype)[0][9]
        for dtype in (torch.float32, torch.float64)
    )
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=1e-3)


@pytest.mark.parametrize(
    ("cls", "inner_steps", "batches"),
    [(SdLBFGS, None, 120), (SdBFGS, None, 120), (SVRG, 10, 114), (SdLBFGSVR, 10, 174)],
)
def test_no_known_gradient_is_computed_again(cls, inner_steps, batches):
    calls = engine_iterates(oracles.SigmoidSvm(), cls, lambda k: 0.01, inner_steps)[2]
    assert calls.count(15) == batches
    assert calls.count(120) == (6 if inner_steps else 0)


@pytest.mark.parametrize("p", [1, 3])
def test_eigenvalues_obey_the_papers_lemmas_while_gamma_is_bounded(p):
    """The lemma's upper bound is too loose to fail, so its own recursion is followed with each pair's true numbers."""
    rng = np.random.default_rng(0)
    kappa, delta, checked = 2.0, 0.5, 0
    x = torch.tensor(rng.normal(size=6), requires_grad=True)
    optimizer = SdLBFGS([x], lr=0.01, history_size=p, delta=delta)
    gammas, pairs = [], []
    for _ in range(100):
        curvatures, before = torch.tensor(rng.uniform(-0.5 * kappa, kappa, size=6)), x.detach().clone()
        optimizer.step(lambda c=curvatures: setattr(x, "grad", c * x.detach()))
        hessian, s = optimizer._current_engine().hessian, (x.detach() - before).numpy()
        gammas.append(hessian.gamma)
        pairs.append((s, oracles.damp(s, curvatures.numpy() * s, hessian.gamma * s)[0]))
        if max(gammas[-p:]) <= kappa + delta:
            matrix = torch.empty(6, 6, dtype=torch.float64)
            for unit, row in zip(torch.eye(6, dtype=torch.float64), matrix, strict=True):
                hessian.multiply(unit, 1.0, row)
            greatest = 1 / hessian.gamma
            for s, y in pairs[-p:]:
                greatest = greatest * (s @ s) * (y @ y) / (s @ y) ** 2 + (s @ s) / (s @ y)
            eigenvalues, (low, high) = torch.linalg.eigvalsh(matrix), theory.eigenvalue_bounds(kappa, delta, p)
            assert low <= eigenvalues[0]
            assert greatest / (2 if p == 1 else 1000) < eigenvalues[-1] <= greatest <= high
            checked += 1
    assert checked > 10


def test_sdbfgs_refuses_a_large_model():
    with pytest.raises(ValueError, match=r"10,001.*Use SdLBFGS"):
        SdBFGS([torch.zeros(10_001, requires_grad=True)])


def test_the_library_imports_no_framework():
    code = "import sys; from sdlbfgs import SdLBFGS; print({'pytorch_lightning', 'hydra', 'wandb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
