"""Every class on DTensor parameters, against one process on the joined batch."""

import copy
import runpy
import warnings
from functools import cache, partial

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from running import ROOT, on_ranks
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.utils._pytree import tree_leaves

from sdlbfgs import AutoSOAP, NonFiniteWarning, SdBFGS, SdLBFGS, SdLBFGSVR, SSBroyden, minimize
from sdlbfgs.optim.core.scalars import WHOLE, Space
from sdlbfgs.optim.core.shards import local, whole

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STEPS, STOP = 6, 4
CLASSES = {
    "SdLBFGS": partial(SdLBFGS, history_size=3, delta=1),
    "powell": lambda params: SdLBFGS([{"params": params[:2], "lr": 0.03}, {"params": params[2:]}], damping="powell"),
    "SdLBFGSVR": partial(SdLBFGSVR, history_size=3, delta=1),
    "adaptive": partial(SdLBFGSVR, history_size=3, initial_matrix="diagonal"),
    "SSBroyden": lambda params: SSBroyden([{"params": params, "weight_decay": 0.01}], max_iter=2, history_size=3),
    "bounds": partial(SSBroyden, max_iter=1, history_size=3, bounds=(-0.3, 0.3)),
    "AutoSOAP": partial(AutoSOAP, weight_decay=0.01),
}
DATA = torch.randn(STEPS, 48, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Network(nn.Module):
    """It has uneven and empty shards, tied weights, and a parameter that gets no gradient."""

    def __init__(self):
        super().__init__()
        self.first, self.up, self.down, self.again = nn.Linear(5, 8), nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(5, 8)
        self.again.weight, self.last = self.first.weight, nn.Linear(8, 1)
        self.unused = nn.Parameter(torch.zeros(3, 2))

    def forward(self, x):
        hidden = self.down(self.up(self.first(x).tanh()).tanh()).tanh() + self.again(x).sin()
        return (self.last(hidden) - x.sum(dim=1, keepdim=True).sin()).square().mean()


class Run:
    def __init__(self, name, layout=None, seed=0):
        torch.manual_seed(seed)
        self.model, self.rows = Network().double(), slice(None)
        if layout:
            mesh = mesh_of(layout)
            if "tp" in layout:
                parallelize_module(self.model, mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()})
            if axes := tuple(axis for axis in layout if axis != "tp"):
                fully_shard(self.model, mesh=mesh[axes])
                ranks = mesh[axes].mesh.flatten().tolist()
                self.rows = slice(ranks.index(dist.get_rank()), None, len(ranks))
        self.optimizer = CLASSES[name](list(self.model.parameters()))
        self.after_backward = lambda: None

    def closure(self, batch):
        self.optimizer.zero_grad()
        (loss := self.model(batch[self.rows])).backward()
        self.after_backward()
        return loss

    def train(self, start=0, stop=STEPS):
        for step in range(start, stop):
            if step % 3 == 0 and hasattr(self.optimizer, "snapshot"):
                self.optimizer.snapshot(partial(self.closure, DATA.flatten(0, 1)))
            self.optimizer.step(partial(self.closure, DATA[0 if isinstance(self.optimizer, SSBroyden) else step]))
        return torch.cat([whole(p.detach()).flatten() for p in self.model.parameters()])

    def state(self, **options):
        both = get_state_dict(self.model, self.optimizer, options=StateDictOptions(**options))
        return dict(zip(("model_state_dict", "optim_state_dict"), both, strict=True))

    def resume(self, folder, **options):
        dcp.load(state := self.state(**options), checkpoint_id=folder)
        set_state_dict(self.model, self.optimizer, **state, options=StateDictOptions(**options))
        return self.train(STOP)


@cache
def mesh_of(layout):
    return init_device_mesh("cpu", (dist.get_world_size(),) if len(layout) == 1 else (2, 2), mesh_dim_names=layout)


def held(run):
    return sum(local(leaf).nbytes for leaf in tree_leaves(run.optimizer.state_dict()) if hasattr(leaf, "device_mesh"))


def clipped(run):
    run.after_backward = lambda: nn.utils.clip_grad_norm_(run.model.parameters(), 0.3)
    return run.train()


def with_a_bad_batch(run):
    """The first rank alone has the example that is not finite."""
    (batch := DATA[0].clone())[0] = torch.nan
    run.train(stop=2)
    with pytest.warns(NonFiniteWarning):
        run.optimizer.step(partial(run.closure, batch))
    return run.train(2)


def two_ranks(folder):
    warnings.simplefilter("ignore", UserWarning)
    found = {}
    for name in CLASSES:
        (run := Run(name, ("dp",))).train(stop=STOP)
        dcp.save(run.state(), checkpoint_id=folder / name)
        gathered = copy.deepcopy(run.state(full_state_dict=True))
        found[name, "unbroken"], found[name, "held"] = run.train(STOP), held(run)
        found[name, "resumed"] = Run(name, ("dp",), seed=1).resume(folder / name)
        run = Run(name, ("dp",), seed=1)
        set_state_dict(run.model, run.optimizer, **gathered, options=StateDictOptions(full_state_dict=True))
        found[name, "gathered"], found[name, "tp"] = run.train(STOP), Run(name, ("tp",)).train()
    for name in ("SdLBFGS", "SSBroyden", "AutoSOAP"):
        found[name, "bad batch"] = with_a_bad_batch(Run(name, ("dp",)))
    (run := Run("AutoSOAP", ("dp",))).train(stop=STOP)
    dcp.save(run.state(flatten_optimizer_state_dict=True), checkpoint_id=folder / "flat")
    found["flat"] = Run("AutoSOAP", ("dp",), seed=1).resume(folder / "flat", flatten_optimizer_state_dict=True)
    found["clipped"] = clipped(Run("SdLBFGS", ("dp",)))
    own = DATA.flatten()[: 7 + 10 * dist.get_rank()].abs()
    found["median"] = Space(dist.group.WORLD).median(own, own > 0.3)
    with pytest.raises(ValueError, match="Use SdLBFGS"):
        SdBFGS(run.model.parameters())
    with pytest.raises(ValueError, match="sharded"):
        minimize(torch.sum, run.model.parameters(), num_examples=9)
    example = runpy.run_path(str(ROOT / "examples/sharded_transformer.py"))["train"]
    for name, steps in (("whole", 4), ("parts", 2), ("parts", 2)):
        example(folder / name, steps)
    return found


def three_ranks(folder):
    warnings.simplefilter("ignore", UserWarning)
    return {name: (Run(name, ("dp",)).train(), Run(name, ("dp",), seed=1).resume(folder / name)) for name in CLASSES}


def four_ranks(folder):
    warnings.simplefilter("ignore", UserWarning)
    found = {}
    for name in ("SdLBFGSVR", "SSBroyden", "AutoSOAP"):
        for layout in (("replicas", "dp"), ("dp", "tp")):
            (run := Run(name, layout)).train(stop=STOP)
            dcp.save(run.state(), checkpoint_id=(path := folder / f"{name}-{layout[0]}"))
            found[name, layout[0]] = run.train(STOP), Run(name, layout, seed=1).resume(path)
    return found


def assert_as_alone(name, weights, alone=None):
    """Asserts that the weights are those of one process. AutoSOAP gets more room: its bases magnify rounding."""
    alone = Run(name).train() if alone is None else alone
    torch.testing.assert_close(
        weights, alone, rtol=0, atol=1e-6 if name == "AutoSOAP" else 1e-10, msg=lambda m: name + m
    )


def test_two_and_three_ranks_equal_one_process_and_take_each_others_checkpoints(tmp_path):
    first, second = on_ranks(2, two_ranks, tmp_path)
    on_three = on_ranks(3, three_ranks, tmp_path)[0]
    for name in CLASSES:
        unbroken = first[name, "unbroken"]
        assert torch.equal(first[name, "resumed"], unbroken), name
        assert torch.equal(first[name, "gathered"], unbroken), name
        assert torch.equal(first[name, "tp"], second[name, "tp"]), name
        for weights in (unbroken, first[name, "tp"], *on_three[name], Run(name, seed=1).resume(tmp_path / name)):
            assert_as_alone(name, weights)
        assert 0.7 < second[name, "held"] / first[name, "held"] <= 1
    for name in ("SdLBFGS", "SSBroyden", "AutoSOAP"):
        assert_as_alone(name, first[name, "bad batch"])
    assert torch.equal(first["flat"], first["AutoSOAP", "unbroken"])
    assert_as_alone("SdLBFGS", first["clipped"], clipped(Run("SdLBFGS")))
    for name in ("whole", "parts"):
        dcp_to_torch_save(tmp_path / name, tmp_path / f"{name}.pt")
    torch.testing.assert_close(
        *(torch.load(tmp_path / f"{name}.pt")["model"] for name in ("whole", "parts")), rtol=0, atol=0
    )
    joined = torch.cat([DATA.flatten()[:count].abs() for count in (7, 17)])
    assert first["median"] == WHOLE.median(joined, joined > 0.3) == joined[joined > 0.3].median()


def test_hybrid_sharding_and_fsdp_with_tensor_parallelism(tmp_path):
    first, *others = on_ranks(4, four_ranks, tmp_path)
    for key, (unbroken, resumed) in first.items():
        assert_as_alone(key[0], unbroken)
        assert torch.equal(unbroken, resumed), key
        assert all(torch.equal(unbroken, other[key][0]) for other in others), key
        assert_as_alone(key[0], Run(key[0], seed=1).resume(tmp_path / "-".join(key)))


@pytest.mark.parametrize("name", CLASSES)
def test_a_flattened_checkpoint_resumes_exactly(name, tmp_path):
    (run := Run(name)).train(stop=STOP)
    dcp.save(run.state(flatten_optimizer_state_dict=True), checkpoint_id=tmp_path)
    assert torch.equal(Run(name, seed=1).resume(tmp_path, flatten_optimizer_state_dict=True), run.train(STOP))


@pytest.mark.parametrize("mark", ["_is_flat_param", "_fsdp_flattened", "ds_id"])
@pytest.mark.parametrize("make", [AutoSOAP, SdLBFGS, SSBroyden])
def test_flattened_parameters_are_refused_with_the_remedy(make, mark):
    optimizer = make([x := torch.ones(2, requires_grad=True)])
    setattr(x, mark, 0)
    with pytest.raises(ValueError, match="fully_shard"):
        make([x])
    with pytest.raises(ValueError, match="fully_shard"):
        optimizer.step(lambda: x.sum().backward())
