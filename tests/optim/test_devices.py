"""What can be shown about other devices without one: by a default device that is not the CPU, and by fake tensors."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.utils import parameters_to_vector
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sdlbfgs import SVRG, AutoSOAP, SdBFGS, SdLBFGS, SdLBFGSVR, SSBroyden, StochasticGaussNewton, minimize
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.optim.curvature.blocks import Blocks

INPUTS = torch.randn(300, 3, generator=torch.Generator().manual_seed(0))


def by_steps(cls, model, loss):
    optimizer = cls([{"params": model[0].parameters(), "lr": 0.2}, {"params": model[2].parameters()}])

    def closure():
        optimizer.zero_grad()
        (value := loss(slice(None))).backward()
        return value

    if hasattr(optimizer, "snapshot"):
        optimizer.snapshot(closure)
    for _ in range(4):
        optimizer.step(closure)
        optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize(
    "train",
    [
        *(partial(by_steps, cls) for cls in (SdLBFGS, SdLBFGSVR, SdBFGS, SVRG, AutoSOAP, StochasticGaussNewton)),
        partial(by_steps, partial(SdLBFGS, damping="powell")),
        partial(by_steps, partial(SSBroyden, history_size=3, bounds=(-0.4, None))),
        lambda model, loss: minimize(loss, model.parameters(), 300, passes=20),
    ],
)
def test_the_default_device_plays_no_part(train):
    answers = []
    for default in ("cpu", "meta"):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
        with torch.device(default):
            train(model, lambda rows, model=model: (model(INPUTS[rows]) - INPUTS[rows][:, :1].sin()).square().mean())
        answers.append(parameters_to_vector(model.parameters()))
    assert torch.equal(*answers)


class WithoutFloat64(TorchDispatchMode):
    """Refuses what MPS does: eigh on the device, and any operation that has both a tensor there and one in float64."""

    def __torch_dispatch__(self, operation, _, arguments=(), keywords=None):
        result = operation(*arguments, **keywords or {})
        tensors = [leaf for leaf in tree_leaves((arguments, result)) if torch.is_tensor(leaf)]
        if any(tensor.device.type != "cpu" for tensor in tensors):
            assert torch.float64 not in {tensor.dtype for tensor in tensors}, operation
            assert "eigh" not in str(operation), operation
        return result


def test_on_mps_the_eigenvectors_are_found_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_mps", property(lambda tensor: tensor.device.type == "meta"))
    monkeypatch.setattr(torch.Tensor, "all", lambda _: True)  # fake tensors hold no values to test
    with FakeTensorMode(), WithoutFloat64():
        blocks = Blocks([[0]], (3, 4), torch.empty(0, device="meta"))
        blocks.observe(blocks.rotated())
        blocks.refresh_if_due()
        assert {basis.device.type for basis in blocks.layer_states()[0]["bases"].values()} == {"meta"}


def test_random_numbers_are_replayed_on_the_parameters_own_gpu(monkeypatch):
    states, generator = {0: "first's", 1: "second's"}, torch.Generator
    gpus = SimpleNamespace(
        get_rng_state=lambda device: states[device.index],
        set_rng_state=lambda state, device: states.update({device.index: state}),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda _: gpus)
    monkeypatch.setattr(torch, "Generator", lambda _: generator())
    with own_random_numbers(torch.device("cuda:1"), 7):
        assert states[0] == "first's"
        assert torch.equal(states[1], generator().manual_seed(7).get_state())
    assert states == {0: "first's", 1: "second's"}
