import math

import pytest
import torch
from scipy.stats import chisquare

from sdlbfgs import RandomIterate, theory
from sdlbfgs.errors import UserError


def test_the_helpers_give_values_worked_by_hand():
    assert theory.step_size(lipschitz=2, kappa_low=0.5, kappa_high=5) == pytest.approx(0.01)
    assert [theory.batch_size(400, sigma, lipschitz=2, d_tilde=4) for sigma in (0, 3.1, 1e9)] == [1, 16, 400]
    step, inner_steps = theory.variance_reduced_settings(1000, 10, lipschitz=2, kappa_high=5, mu=0.1)
    assert step == pytest.approx(1e-3)
    assert inner_steps == 333
    assert theory.eigenvalue_bounds(kappa=1, delta=1, history_size=2) == pytest.approx((1 / 26, 82 * 4 + 81**2))
    assert theory.eigenvalue_bounds(kappa=100, delta=0.01, history_size=100)[1] == math.inf


def test_the_draw_follows_p_r():
    lipschitz, low, high, steps = 2.0, 0.5, 1.0, [0.45, 0.25, 0.1, 0.03]
    limit, counts = 2 * theory.step_size(lipschitz, low, high), [0] * 4
    for seed in range(2000):
        x = torch.zeros(1)
        draw = RandomIterate([x], seed)
        for step in steps:
            draw.offer(theory.output_weight(step, limit))
            x += 1
        draw.apply()
        assert int(x) == draw.index
        counts[int(x)] += 1
    p_r = [step * low - step**2 * lipschitz * high**2 / 2 for step in steps]
    assert chisquare(counts, [2000 * p / sum(p_r) for p in p_r]).pvalue > 0.01


@pytest.mark.parametrize("output", ["output.iterate=uniform", "output.iterate=p_r output.step_limit=1"])
def test_a_run_answers_with_the_iterate_that_it_names(run, output):
    folder = run(f"{output} budget.steps=50 seed=1")
    number = int(folder.read_result()["message"].split("iterate ")[1].split()[0])
    shorter = run(f"budget.steps={number - 1} seed=1")
    assert folder.read_result()["train_loss"] == shorter.read_result()["train_loss"]
    assert folder.read_result()["step"] == 50


def test_p_r_needs_its_limit(run):
    with pytest.raises(UserError, match=r"output.step_limit"):
        run("output.iterate=p_r")
