"""The paper's classes where their numbers stay on the device. The oracle is the CPU, which the dense oracles check."""

import copy
import math
import warnings
from functools import partial

import pytest
import torch
from pretend_gpu import pretend_gpu
from torch import nn
from torch.nn.utils import clip_grad_norm_, clip_grad_value_, parameters_to_vector

from sdlbfgs import SVRG, NonFiniteWarning, SdBFGS, SdLBFGS, SdLBFGSVR

CLASSES = {
    "SdLBFGS": partial(SdLBFGS, history_size=3, delta=1),
    "no pairs": partial(SdLBFGS, history_size=0, delta=1),
    "powell": partial(SdLBFGS, lr=0.03, history_size=3, damping="powell"),
    "adaptive": partial(SdLBFGS, lr=1, history_size=3, adaptive=True),
    "adaptive with no pairs": partial(SdLBFGS, history_size=0, adaptive=True),
    "SdLBFGSVR": partial(SdLBFGSVR, history_size=3, delta=1),
    "sarah": partial(SdLBFGSVR, history_size=3, delta=1, estimator="sarah"),
    "adaptive VR": partial(SdLBFGSVR, lr=2, history_size=3, adaptive=True),
    "scalar VR": partial(SdLBFGSVR, lr=2, history_size=3, initial_matrix="scalar"),
    "diagonal": partial(SdLBFGS, history_size=3, initial_matrix="diagonal"),
    "SdBFGS": partial(SdBFGS, lr=0.03),
    "SVRG": SVRG,
}
INPUTS = torch.randn(40, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


class Loop:
    """A small regression. The call of the closure that `spoiled` numbers gives a loss of NaN."""

    def __init__(self, name, device, groups=False, clip=None, dtype=torch.float64):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).to(dtype).to(device)
        first = {"params": self.model[0].parameters(), "lr": 0.01, "weight_decay": 0.1}
        self.optimizer = CLASSES[name](
            [first, {"params": self.model[2].parameters()}] if groups else self.model.parameters()
        )
        self.inputs = INPUTS.to(dtype).to(device)
        self.clip = clip
        self.spoiled = None
        self.slope = 1
        self.calls = 0
        self.steps = 0

    def closure(self, rows=slice(None)):
        self.optimizer.zero_grad()
        self.calls += 1
        inputs = self.inputs[rows]
        loss = (self.model(inputs) - (3 * inputs[:, :1]).sin()).square().mean()
        loss = loss * (math.nan if self.calls == self.spoiled else 1)
        (self.slope * loss).backward()
        if self.clip:
            self.clip(self.model.parameters(), 0.05)
        return loss

    def train(self, steps):
        for _ in range(steps):
            if self.steps % 8 == 0 and hasattr(self.optimizer, "snapshot"):
                self.optimizer.snapshot(self.closure)
            start = self.steps % 10 * 4
            self.optimizer.step(partial(self.closure, slice(start, start + 4)))
            self.steps += 1
        return self

    def weights(self):
        return parameters_to_vector(self.model.parameters()).detach().cpu()

    def state(self):
        entries = self.optimizer.state_dict()["state"].values()
        return [{key: value.cpu() if torch.is_tensor(value) else value for key, value in e.items()} for e in entries]


@pytest.mark.parametrize("options", [{}, {"groups": True, "clip": clip_grad_norm_}], ids=["plain", "groups, clipped"])
@pytest.mark.parametrize("name", CLASSES)
def test_the_steps_and_the_saved_state_are_the_cpus_and_nothing_waits(gpu, name, options):
    on_cpu = Loop(name, "cpu", **options).train(26)
    with gpu() as device:
        loop = Loop(name, device.device, **options)
        waits = device.waits
        loop.train(26)
        assert device.waits == waits
        assert loop.calls == on_cpu.calls
        torch.testing.assert_close(loop.weights(), on_cpu.weights(), rtol=0, atol=1e-8)
        torch.testing.assert_close(loop.state(), on_cpu.state(), rtol=1e-6, atol=1e-8)
        assert list(map(type, loop.state()[0].values())) == list(map(type, on_cpu.state()[0].values()))


def test_a_snapshot_goes_back_on_the_device(gpu):
    def after_climbing(device):
        loop = Loop("adaptive VR", device).train(8)
        loop.slope = -1
        loop.train(8)
        loop.slope = 1
        return loop.train(5).state()

    expected = after_climbing("cpu")
    assert expected[0]["ceiling"] == 0.5
    with gpu() as device:
        torch.testing.assert_close(after_climbing(device.device), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", CLASSES)
def test_no_value_is_needed_at_all(name, dtype):
    loop = Loop(name, "meta", groups=True, clip=clip_grad_norm_, dtype=dtype).train(2)
    assert loop.calls >= 4


@pytest.mark.parametrize("call", [1, 2])
@pytest.mark.parametrize("steps", [5, 8], ids=["in a step", "round a snapshot"])
@pytest.mark.parametrize("name", CLASSES)
def test_nan_is_undone_on_the_device_and_the_warning_comes_later(gpu, name, steps, call):
    def spoiled_run(device):
        loop = Loop(name, device).train(steps)
        loop.spoiled = loop.calls + call
        loop.train(1)
        return loop.weights(), loop.state(), loop.train(5)

    with pytest.warns(NonFiniteWarning):
        weights, state, _ = spoiled_run("cpu")
    with gpu() as device, pytest.warns(NonFiniteWarning) as seen:
        weights_there, state_there, loop = spoiled_run(device.device)
        assert loop.weights().isfinite().all()
    assert sum(each.category is NonFiniteWarning for each in seen) == 1
    # After a snapshot that failed, the device's next step has been told too late to make its call at the old one.
    if not (steps == 8 and call == 1 and hasattr(loop.optimizer, "snapshot")):
        torch.testing.assert_close(weights_there, weights, rtol=0, atol=1e-8)
        for entry in (state[0], state_there[0]):
            entry.pop("at_anchor", None)
        torch.testing.assert_close(state_there, state, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", ["SdLBFGSVR", "sarah", "adaptive VR"])
def test_a_snapshot_with_nan_leaves_the_last_one(gpu, name):
    with gpu() as device, warnings.catch_warnings():
        warnings.simplefilter("ignore", NonFiniteWarning)
        loop = Loop(name, device.device).train(6)
        before = (
            loop.weights(),
            [entry | {"at_anchor": True} if "at_anchor" in entry else entry for entry in loop.state()],
        )
        loop.spoiled = loop.calls + 1
        loop.optimizer.snapshot(loop.closure)
        torch.testing.assert_close((loop.weights(), loop.state()), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["SdLBFGSVR", "sarah"])
def test_a_change_of_the_weights_after_a_snapshot_is_seen(gpu, name):
    def changed(device):
        loop = Loop(name, device).train(3)
        loop.optimizer.snapshot(loop.closure)
        with torch.no_grad():
            loop.model[0].weight.mul_(0.5)
        return loop.train(3).weights()

    expected = changed("cpu")
    with gpu() as device:
        torch.testing.assert_close(changed(device.device), expected, rtol=0, atol=1e-10)


def test_after_a_change_that_torch_does_not_count_the_step_takes_the_plain_gradient(gpu):
    with gpu() as device:
        loop = Loop("SVRG", device.device)
        loop.optimizer.snapshot(loop.closure)
        loop.model[0].weight.data.mul_(0.5)
        loop.closure(slice(4))
        expected = loop.weights() - 0.1 * parameters_to_vector(p.grad for p in loop.model.parameters()).cpu()
        loop.optimizer.step(partial(loop.closure, slice(4)))
        torch.testing.assert_close(loop.weights(), expected)


@pytest.mark.parametrize("name", CLASSES)
def test_a_state_goes_from_the_cpu_to_the_device_and_a_copy_goes_on_there(gpu, name):
    on_cpu = Loop(name, "cpu").train(5)
    with gpu() as device:
        loop = Loop(name, device.device)
        with torch.no_grad():
            torch._foreach_copy_(list(loop.model.parameters()), list(on_cpu.model.parameters()))
        loop.optimizer.load_state_dict(copy.deepcopy(on_cpu.optimizer.state_dict()))
        loop.steps = 5
        loop.train(3).optimizer.load_state_dict(loop.optimizer.state_dict())
        torch.testing.assert_close(loop.train(3).weights(), on_cpu.train(6).weights(), rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore::sdlbfgs.NonFiniteWarning")
def test_a_closure_that_accumulates_or_clips_by_value_is_still_told(gpu):
    with gpu() as device:
        loop = Loop("SdLBFGS", device.device)
        loop.optimizer.zero_grad = lambda: None
        with pytest.raises(RuntimeError, match="zero_grad"):
            loop.train(20)
        with pytest.warns(RuntimeWarning, match="clip"):
            Loop("SdLBFGS", device.device, clip=clip_grad_value_).train(20)


def test_a_device_without_float64_keeps_the_small_matrices_on_the_cpu():
    on_cpu = Loop("powell", "cpu", groups=True, dtype=torch.float32).train(6)
    with pretend_gpu(has_float64=False) as device:
        loop = Loop("powell", device.device, groups=True, dtype=torch.float32).train(6)
        torch.testing.assert_close(loop.weights(), on_cpu.weights(), rtol=0, atol=1e-4)
