import copy
import gc
import math
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from oracles import SigmoidSvm, self_scaled_broyden_update
from torch import nn

from sdlbfgs import NonFiniteWarning, SSBroyden


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class Fit:
    """Keeps every point at which the loss was called."""

    def __init__(self, loss, start, dtype=torch.float64, **options):
        self.x = torch.as_tensor(start, dtype=dtype).clone().requires_grad_()
        self.optimizer, self.loss, self.points = SSBroyden([self.x], **options), loss, []

    def closure(self):
        self.points.append(self.x.detach().clone())
        self.optimizer.zero_grad()
        (value := self.loss(self.x)).backward()
        return value

    def step(self):
        return self.optimizer.step(self.closure)

    def solve(self):
        for _ in range(200):
            if self.step() is not None and self.optimizer.reason:
                return self.x.detach()
        pytest.fail("It does not come to rest.")


@pytest.mark.parametrize("size", [30, 250])
def test_its_iterates_are_those_of_the_dense_method(size):
    """The oracle makes its own directions, and takes only each step's length from the search."""
    problem = SigmoidSvm(size=size)
    x, matrix = problem.start / 5, None
    fit = Fit(partial(problem.loss, batch=problem.all), x, max_iter=1, history_size=15)
    for _ in range(28):
        fit.step()
        gradient, ours = problem.gradient(x, problem.all), fit.x.detach().numpy()
        direction = -gradient if matrix is None else -matrix @ gradient
        s = direction * ((ours - x) @ direction) / (direction @ direction)
        y = problem.gradient(x := x + s, problem.all) - gradient
        np.testing.assert_allclose(ours, x, atol=1e-8, rtol=0)
        assert abs((gradient + y) @ s) <= -0.9 * gradient @ s
        matrix = self_scaled_broyden_update(np.eye(size) * (s @ y) / (y @ y) if matrix is None else matrix, s, y)


@pytest.mark.parametrize(("dtype", "gain"), [(torch.float64, 100), (torch.float32, 30)])
def test_it_ends_far_below_torchs_lbfgs_on_a_network(dtype, gain):
    def loss_after(cls):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)).to(dtype)
        inputs, settings = torch.linspace(-1, 1, 60, dtype=dtype)[:, None], {"tolerance_grad": 0, "tolerance_change": 0}
        optimizer = cls(model.parameters(), 1, 500, 500, history_size=30, line_search_fn="strong_wolfe", **settings)

        def closure():
            optimizer.zero_grad()
            (loss := (model(inputs) - (5 * inputs).sin()).square().mean()).backward()
            return loss

        optimizer.step(closure)
        return closure()

    assert gain * loss_after(SSBroyden) < loss_after(torch.optim.LBFGS)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e19])
@pytest.mark.parametrize("history_size", [2, 100])
def test_the_scale_of_the_loss_plays_no_part(scale, history_size):
    fit = Fit(lambda x: scale * rosenbrock(x), [0.5] * 8, torch.float32, history_size=history_size)
    torch.testing.assert_close(fit.solve(), torch.ones(8), atol=1e-4, rtol=0)
    unscaled = Fit(rosenbrock, [0.5] * 8, torch.float32, history_size=history_size)
    unscaled.step()
    torch.testing.assert_close(fit.points[:8], unscaled.points[:8], atol=1e-4, rtol=0)
    assert "Stalled" not in fit.optimizer.reason


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("size", "start"), [(4, 0.5), (4, 0), (30, 0), (300, 0.5)])
def test_badly_scaled_parameters_do_not_stall_it(size, start, dtype):
    units = torch.logspace(-6, 6, size, dtype=dtype)

    def loss(x):
        return (x / units - 1).square().sum() + (x / units).diff().square().sum()

    torch.testing.assert_close(Fit(loss, start * units, dtype).solve(), units, rtol=1e-4, atol=0)


def test_slopes_find_the_answer_where_the_loss_is_rounding():
    fit = Fit(lambda x: 1e4 + rosenbrock(x), [0.5, 0.5], torch.float32)
    torch.testing.assert_close(fit.solve(), torch.ones(2), atol=1e-4, rtol=0)


@pytest.mark.parametrize("lr", [1e-30, 0.01, 1e30])
def test_a_poor_lr_does_no_harm(lr):
    fit = Fit(rosenbrock, [-1.2, 1], lr=lr, line_search_fn=None)
    assert fit.solve().tolist() == pytest.approx([1, 1])
    assert len(fit.points) < 150


def test_the_limits_of_a_step_change_no_iterate_and_are_kept():
    whole, pieces = Fit(rosenbrock, [-1.2, 1], max_iter=500), Fit(rosenbrock, [-1.2, 1], max_eval=2)
    assert whole.step().item() == pytest.approx(24.2)
    losses = [pieces.step().item() for _ in whole.points[1:]]
    assert torch.equal(torch.stack(pieces.points[1::2]), torch.stack(whole.points[1:]))
    assert losses == sorted(losses, reverse=True)


def test_it_counts_as_torch_does_and_rests_as_deepxde_expects():
    fit = Fit(rosenbrock, [-1.2, 1], max_iter=5)

    def counts():
        return [fit.optimizer.state_dict()["state"][0][key] for key in ("n_iter", "func_evals")]

    fit.step()
    assert counts() == [5, len(fit.points)]
    assert fit.optimizer.reason is None
    fit.solve()
    before = counts()
    fit.step()
    assert counts() == [count + 1 for count in before]


def test_a_rest_ends_when_the_loss_changes():
    fit = Fit(lambda x: (x - 1).cosh().sum(), [0.0, 3.0])
    fit.solve()
    fit.loss = lambda x: (x - 2).cosh().sum()
    assert fit.solve().tolist() == pytest.approx([2, 2])


@pytest.mark.parametrize("name", ["tolerance_grad", "tolerance_change"])
def test_a_tolerance_ends_the_step(name):
    fit = Fit(lambda x: (x**4).sum(), [1.0, 2.0], max_iter=200, **{name: 1e-4})
    fit.step()
    assert name in fit.optimizer.reason
    assert 1e-3 < fit.x.abs().max() < 0.2


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (lambda x: 1 + (x - 0.3).square().sum() + (x.sum() - 1).cosh(), "Converged"),
        (lambda x: 0 * x.sum(), "gradient is zero"),
        (lambda x: 2 * x.detach().square().sum() - x.square().sum(), "wrong gradient"),
        (lambda x: x.sum() + 0 * (x - 0.5).sqrt().sum().detach(), "NaN or infinite"),
    ],
)
def test_it_says_why_it_rests(loss, reason):
    fit = Fit(loss, [1.0, 2.0, 0.7])
    assert loss(fit.solve()) <= loss(fit.points[0])
    assert reason in fit.optimizer.reason


def beyond_zero(fault):
    def loss(x):
        if (x > 0).all():
            return (49 * x - x.log()).sum()
        if isinstance(fault, float):
            return x.sum() + fault
        raise fault

    return loss


@pytest.mark.parametrize("fault", [math.nan, math.inf, -math.inf, ValueError("outside"), torch.linalg.LinAlgError()])
def test_a_bad_trial_shortens_the_step(fault):
    fit = Fit(beyond_zero(fault), [1.0, 0.3])
    assert fit.solve().tolist() == pytest.approx([1 / 49] * 2)
    assert (torch.stack(fit.points) <= 0).any()


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), MemoryError(), torch.OutOfMemoryError(), RuntimeError("can't allocate memory")]
)
def test_what_no_shorter_step_can_mend_goes_on_at_once(fault):
    fit = Fit(beyond_zero(fault), [1.0, 0.3])
    with pytest.raises(type(fault)):
        fit.solve()
    *good, bad = fit.points
    assert (bad <= 0).any()
    assert torch.equal(fit.x, min(good, key=fit.loss))


@pytest.mark.parametrize("calls", [0, 1, 9, 24])
def test_an_exception_that_persists_goes_on_and_the_run_can_too(calls):
    fit = Fit(lambda x: rosenbrock(x) if len(fit.points) <= calls else 1 / 0, [-1.2, 1], max_iter=25, max_eval=25)
    with pytest.raises(ZeroDivisionError):
        fit.step()
    assert torch.equal(fit.x, min(fit.points[: max(calls, 1)], key=rosenbrock))
    assert len(fit.points) <= calls + 4
    fit.loss = rosenbrock
    assert fit.solve().tolist() == pytest.approx([1, 1])


def test_an_exception_at_every_other_point_goes_on():
    fit = Fit(lambda x: rosenbrock(x) if x.tolist() == [-1.2, 1] else 1 / 0, [-1.2, 1])
    with pytest.raises(ZeroDivisionError):
        fit.step()
    assert fit.x.tolist() == [-1.2, 1]


def test_a_start_that_is_not_finite_is_skipped():
    fit = Fit(lambda x: x.log().sum(), [-1.0])
    with pytest.warns(NonFiniteWarning):
        fit.step()
    assert fit.x.item() == -1


@pytest.mark.parametrize("history_size", [1, 10, 100])
@pytest.mark.parametrize("seed", range(3))
def test_with_bounds_it_finds_scipys_answer_and_stays_inside(seed, history_size):
    rng = np.random.default_rng(seed)
    rows, targets, upper = rng.normal(size=(60, 40)), rng.normal(size=60), rng.uniform(0, 0.3, 40)
    expected = scipy.optimize.lsq_linear(rows, targets, (-0.1, upper), method="bvls", tol=1e-14).x

    def loss(x):
        return (torch.tensor(rows) @ x - torch.tensor(targets)).square().sum()

    fit = Fit(loss, rng.normal(size=40), history_size=history_size, bounds=(-0.1, upper))
    np.testing.assert_allclose(fit.solve(), expected, atol=1e-7)
    points = torch.stack(fit.points).numpy()
    assert (points >= -0.1).all()
    assert (points <= upper).all()
    assert "Stalled" not in fit.optimizer.reason


def test_a_finite_box_gives_the_first_trial_its_length_and_the_search_a_straight_line():
    def loss(x):
        return 3 * x[0] + (2 * x[1]).cosh() + 4 * x[1]

    fit = Fit(loss, [0, 0], bounds=([-1, -20], [29, 20]), max_iter=1)
    fit.step()
    # A quarter of the diagonal of 50, against the gradient (3, 4), is (-7.5, -10).
    assert fit.points[1].tolist() == pytest.approx([-1, -10])
    assert fit.points[1][0] == -1
    assert len(fit.points) > 2
    assert all(x[1] == pytest.approx(10 * x[0]) for x in fit.points)
    assert fit.solve().tolist() == pytest.approx([-1, math.asinh(-2) / 2])


@pytest.mark.parametrize("bounds", [(-1e10, 1e10), (-30, None)])
def test_bounds_that_are_far_away_or_open_change_no_trial(bounds):
    free, bounded = (Fit(rosenbrock, [-1.2, 1], max_iter=5, bounds=each) for each in (None, bounds))
    free.step()
    bounded.step()
    torch.testing.assert_close(bounded.points, free.points)


def test_thousands_of_bounds_become_active_at_once():
    image = torch.linspace(-3, 3, 20_000)
    fit = Fit(lambda x: (x - image).square().sum(), torch.full_like(image, 0.2), torch.float32, bounds=(0.1, 0.3))
    torch.testing.assert_close(fit.solve(), image.clamp(0.1, 0.3))
    points = torch.stack(fit.points).double()
    assert len(points) < 25
    assert points.min() >= 0.1
    assert points.max() <= 0.3


def test_groups_have_their_own_bounds_which_may_change_and_are_saved():
    a, b = torch.zeros(2, 3, requires_grad=True), torch.zeros(2, requires_grad=True)
    optimizer = SSBroyden([{"params": [a], "bounds": (None, [1, 2, 9])}, {"params": [b]}], max_iter=2, bounds=(-1, 1))

    def finish(optimizer):
        a, b = (group["params"][0] for group in optimizer.param_groups)

        def closure():
            optimizer.zero_grad()
            (loss := (a - 3).cosh().sum() + (b + 3).cosh().sum()).backward()
            return loss

        for _ in range(15):
            optimizer.step(closure)
        return [*a[1].tolist(), *b.tolist()]

    assert finish(optimizer) == pytest.approx([1, 2, 3, -1, -1])
    optimizer.param_groups[1]["bounds"] = (-2, None)
    twins = [copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))]
    assert finish(twins[0]) == finish(twins[1]) == finish(optimizer) == pytest.approx([1, 2, 3, -2, -2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": (math.inf, None)}, "crossed"),
        ({"bounds": (torch.tensor([0, math.nan]), None)}, "NaN"),
        ({"bounds": (torch.zeros(3), None)}, "do not broadcast"),
        ({"bounds": 1}, r"\(lower, upper\)"),
        ({"history_size": 0}, "history_size must"),
        ({"max_iter": 2.5}, "max_iter must"),
        ({"tolerance_grad": "0"}, "tolerance_grad must"),
        ({"line_search_fn": "armijo"}, "line_search_fn must"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        SSBroyden([torch.zeros(2, requires_grad=True)], **options)


def test_a_memory_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="Lower history_size"):
        SSBroyden([torch.zeros(()).expand(10**9).requires_grad_()], history_size=10_000)


def test_its_memory_is_flat_and_in_the_parameters_dtype():
    def numbers():
        gc.collect()
        return sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor)

    fit = Fit(rosenbrock, torch.zeros(300), torch.float32, max_iter=100, history_size=5)
    counts = [(fit.step(), fit.points.clear(), numbers())[-1] for _ in range(3)]
    assert max(counts) - min(counts) < 10 * 300
    assert fit.optimizer.state_dict()["state"][0]["basis"].dtype == torch.float32
