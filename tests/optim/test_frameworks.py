"""The library's classes in Lightning's automatic optimization and under plain DistributedDataParallel."""

import copy
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from running import on_ranks
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.functional import mse_loss
from torch.nn.utils import parameters_to_vector

from sdlbfgs import SVRG, AutoSOAP, LevenbergMarquardt, SdBFGS, SdLBFGS, SdLBFGSVR, SSBroyden, StochasticGaussNewton

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def problem(dtype=torch.float32):
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)), torch.randn(8, 16, 3, dtype=dtype)
    return model.to(dtype), [(batch, batch.sum(dim=1, keepdim=True)) for batch in inputs]


def by_hand(model, batches, cls=SdLBFGS, autocast=False):
    optimizer, start = cls(model.parameters()), parameters_to_vector(model.parameters())

    def closure(inputs, targets):
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=autocast):
            (loss := mse_loss(model(inputs), targets)).backward()
        return loss

    if hasattr(optimizer, "snapshot"):
        optimizer.snapshot(lambda: closure(*map(torch.cat, zip(*batches, strict=True))))
    for batch in batches:
        optimizer.step(lambda batch=batch: closure(*batch))
    end = parameters_to_vector(model.parameters())
    assert (end - start).norm() > 0.01  # or all runs would be equal
    return end


class Module(pl.LightningModule):
    def __init__(self, model, cls):
        super().__init__()
        self.model, self.cls = model, cls

    def training_step(self, batch):
        return mse_loss(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        return self.cls(self.parameters())


def by_lightning(model, batches, cls=SdLBFGS, **options):
    trainer = pl.Trainer(accelerator="cpu", max_epochs=1, barebones=True, **options)
    trainer.fit(Module(model, cls), torch.utils.data.DataLoader(batches, batch_size=None))
    return parameters_to_vector(model.parameters())


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize(
    "cls", [SdLBFGS, SSBroyden, AutoSOAP, partial(LevenbergMarquardt, max_iter=2), StochasticGaussNewton]
)
def test_lightning_takes_the_steps_of_a_plain_loop(cls, precision):
    model, batches = problem()
    expected = by_hand(copy.deepcopy(model), batches, cls, autocast=precision == "bf16-mixed")
    assert torch.equal(by_lightning(model, batches, cls, precision=precision), expected)


def test_what_cannot_work_in_lightning_is_refused():
    with pytest.raises(RuntimeError, match="accumulate_grad_batches"):
        by_lightning(*problem(), accumulate_grad_batches=2)
    scaled = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=1))
    with pytest.raises(TypeError, match="use bf16-mixed"):
        by_lightning(*problem(), plugins=scaled)


def test_autosoap_takes_lightnings_clipping_accumulation_and_scaling():
    model, batches = problem()
    optimizer = AutoSOAP((twin := copy.deepcopy(model)).parameters())
    for pair in zip(batches[::2], batches[1::2], strict=True):
        optimizer.zero_grad()
        sum(mse_loss(twin(inputs), targets) / 2 for inputs, targets in pair).backward()
        nn.utils.clip_grad_norm_(twin.parameters(), 0.1)
        optimizer.step()
    ours = by_lightning(copy.deepcopy(model), batches, AutoSOAP, accumulate_grad_batches=2, gradient_clip_val=0.1)
    start = parameters_to_vector(model.parameters())
    torch.testing.assert_close(ours - start, parameters_to_vector(twin.parameters()) - start, atol=1e-5, rtol=0)
    scaled = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=8))
    assert not torch.equal(by_lightning(model, batches, AutoSOAP, plugins=scaled), start)


def agrees_on_both_ranks(rank):
    model, batches = problem()
    shares = [(inputs[rank::2], targets[rank::2]) for inputs, targets in batches]
    own = by_hand(nn.parallel.DistributedDataParallel(model), shares * 8, AutoSOAP).detach()
    torch.distributed.broadcast(first := own.clone(), 0)
    assert torch.equal(own, first)
    zero, start = ZeroRedundancyOptimizer(model.parameters(), AutoSOAP), model(batches[0][0]).detach()
    by_hand(nn.parallel.DistributedDataParallel(model), shares, lambda _: zero)
    zero.consolidate_state_dict(to=0)
    assert rank or [entry["step"] for entry in zero.state_dict()["state"].values()] == [len(shares)] * 4
    assert len(zero.optim.state) < 4
    assert not torch.equal(start, model(batches[0][0]))


def fails_on_one_rank(rank):
    """Each rank has half of the loss and no DDP. Only the second half has a domain."""
    x, raised = torch.ones(1, dtype=torch.float64, requires_grad=True), []
    optimizer = SSBroyden([x], max_iter=100, process_group=torch.distributed.group.WORLD)

    def closure():
        optimizer.zero_grad()
        if rank and x <= 0:
            raised.append(x.item())
            raise ValueError("outside the domain")
        (loss := (-x.log() if rank else 49 * x).sum()).backward()
        return loss

    optimizer.step(closure)
    assert x.item() == pytest.approx(1 / 49)
    assert bool(raised) == bool(rank)
    assert copy.deepcopy(optimizer)._ranks


def under_ddp():
    rank, pairs = torch.distributed.get_rank(), []
    fails_on_one_rank(rank)
    agrees_on_both_ranks(rank)
    for cls in (LevenbergMarquardt, StochasticGaussNewton):
        with pytest.raises(RuntimeError, match="in one process"):
            by_hand(nn.parallel.DistributedDataParallel(problem()[0]), problem()[1], cls)
    broyden = partial(SSBroyden, max_iter=2)  # which finds the ranks by itself
    for cls in (SdLBFGS, SdLBFGSVR, SdBFGS, SVRG, broyden):
        model, batches = problem(torch.float64)
        alone = by_hand(copy.deepcopy(model), batches, cls)
        shares = [(inputs[rank::2], targets[rank::2]) for inputs, targets in batches]
        pairs.append((by_hand(nn.parallel.DistributedDataParallel(model), shares, cls), alone))
    return pairs


def test_two_ranks_of_plain_ddp_equal_one_process():
    for pairs in on_ranks(2, under_ddp):
        torch.testing.assert_close(*zip(*pairs, strict=True))
