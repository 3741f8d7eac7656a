"""Our modules under a stock `Trainer`. The oracle is a plain loop with autograd."""

import copy
from functools import partial

import pytest
import torch
from own_lightning import Squares, examples
from pretend_gpu import pretend_gpu
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from running import on_ranks
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from sdlbfgs import SVRG, LevenbergMarquardt, SdLBFGS, SdLBFGSVR
from sdlbfgs.lightning import MLP, SigmoidSVM

FEATURES, CLASSES = examples(46, 0)
FEATURES = FEATURES.double()
VR = partial(SdLBFGSVR, lr=0.2, delta=1.0)


class Doubled(SigmoidSVM):
    def loss(self, batch):
        return 2 * super().loss(batch)


def svm_loss(module, rows):
    return (1 - torch.tanh((2 * CLASSES[rows] - 1) * (FEATURES[rows] @ module.weight + module.bias))).mean()


MODELS = {
    "svm": (partial(SigmoidSVM, 4, l2=0.01, bias=True), svm_loss),
    "a subclass": (partial(Doubled, 4, l2=0.01, bias=True), lambda module, rows: 2 * svm_loss(module, rows)),
    "mlp": (
        partial(MLP, 4, 2, (3,), l2=0.01),
        lambda module, rows: cross_entropy(module(FEATURES[rows]), CLASSES[rows]),
    ),
}


def trainer(**arguments):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(**{"accelerator": "cpu", "precision": "64-true", **quiet, **arguments})


def loader(**arguments):
    return DataLoader(TensorDataset(FEATURES, CLASSES), 10, **arguments)


def plain_loop(module, loss, epochs):
    """Returns the number of examples' gradients."""
    optimizer = module.optimizer(module.parameters())
    counts = []

    def closure(rows):
        optimizer.zero_grad()
        value = loss(module, rows) + 0.01 * sum(weight.square().sum() for weight in module.parameters())
        value.backward()
        counts.append(len(rows))
        return value

    for _ in range(epochs):
        if hasattr(optimizer, "snapshot"):
            optimizer.snapshot(partial(closure, torch.arange(46)))
        for rows in torch.arange(46).split(10):
            optimizer.step(partial(closure, rows))
    return sum(counts)


@pytest.mark.parametrize("optimizer", [VR, SVRG, partial(SdLBFGS, delta=1.0), torch.optim.Adam])
@pytest.mark.parametrize("model", MODELS)
def test_a_module_takes_the_steps_of_a_plain_loop(model, optimizer):
    make, loss = MODELS[model]
    module = make(optimizer=optimizer).double()
    twin = copy.deepcopy(module)
    fitting = trainer(max_epochs=3)
    fitting.fit(module, loader())
    assert fitting.callback_metrics["sfo"] == plain_loop(twin, loss, 3)
    assert fitting.global_step == 15
    torch.testing.assert_close(module.state_dict(), twin.state_dict(), atol=1e-9, rtol=0)


def test_a_snapshot_leaves_the_epoch_of_persistent_workers_whole():
    module, twin = (SigmoidSVM(4, optimizer=VR) for _ in range(2))
    trainer(max_epochs=2).fit(module, loader(num_workers=1, persistent_workers=True))
    trainer(max_epochs=2).fit(twin, loader())
    assert torch.equal(module.weight, twin.weight)


def test_a_checkpoint_resumes_and_loads(tmp_path):
    whole = SigmoidSVM(4, l2=0.5)
    cut = SigmoidSVM(4, l2=0.5)
    first = trainer(max_epochs=2)
    second = trainer(max_epochs=4)
    (unbroken := trainer(max_epochs=4)).fit(whole, loader())
    first.fit(cut, loader())
    first.save_checkpoint(file := tmp_path / "a.ckpt")
    second.fit(resumed := SigmoidSVM.load_from_checkpoint(file, weights_only=True), loader(), ckpt_path=file)
    torch.testing.assert_close(resumed.weight, whole.weight, atol=1e-6, rtol=0)  # loading goes through float32
    assert second.callback_metrics["sfo"] == unbroken.callback_metrics["sfo"]


def test_validation_logs_the_loss_and_the_accuracy():
    module = MLP(4, 2)
    (logged,) = trainer().validate(module, loader(), verbose=False)
    assert logged["val_loss"] == pytest.approx(cross_entropy(module(FEATURES), CLASSES).item())
    assert logged["val_accuracy"] == pytest.approx((module(FEATURES).argmax(dim=1) == CLASSES).double().mean().item())


def test_a_subclasss_scheduler_is_stepped():
    class Decaying(SigmoidSVM):
        def configure_optimizers(self):
            optimizer = SdLBFGS(self.parameters(), lr=1.0)
            scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 1 / (k + 1))
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    (fitting := trainer(max_steps=7)).fit(Decaying(4), loader())
    assert fitting.optimizers[0].param_groups[0]["lr"] == 1 / 8


def test_levenberg_marquardt_finds_the_minimum_with_the_regularizer():
    module = Squares(l2=0.3)
    module.optimizer = LevenbergMarquardt
    design = torch.cat([FEATURES, torch.ones(46, 1)], dim=1)
    ridge = torch.linalg.solve(design.T @ design / 46 + 0.3 * torch.eye(5), design.T @ CLASSES.double() / 46)
    torch.nn.utils.vector_to_parameters(3 * ridge, module.parameters())
    trainer(max_epochs=1).fit(module, DataLoader(TensorDataset(FEATURES, CLASSES), 46))
    torch.testing.assert_close(torch.cat([module.line.weight[0], module.line.bias]), ridge, atol=1e-6, rtol=0)


@pytest.mark.parametrize("make", [partial(SigmoidSVM, 4), partial(MLP, 4, 2, (3,), sparse=True)])
def test_a_sparse_tensor_trains_as_its_dense_copy(make):
    answers = []
    for convert in (torch.Tensor.to_sparse, torch.Tensor.clone):
        torch.manual_seed(0)
        trainer(max_epochs=2).fit(module := make(), DataLoader([(convert(FEATURES), CLASSES)], None))
        answers.append(module.state_dict())
    torch.testing.assert_close(*answers)


def test_mixed_precision_is_for_the_loss_alone():
    module = MLP(4, 2, (8,), "tanh", optimizer=VR)
    batch = FEATURES.float(), CLASSES
    before = module.loss(batch)
    trainer(max_epochs=10, precision="bf16-mixed").fit(module, DataLoader(TensorDataset(*batch), 23))
    assert module.loss(batch) < 0.8 * before


def test_a_module_trains_on_a_device_without_float64():
    on_device, on_cpu = (SigmoidSVM(4, optimizer=VR) for _ in range(2))
    batches = DataLoader(TensorDataset(FEATURES.float(), CLASSES), 10)
    with pretend_gpu(has_float64=False):
        trainer(max_epochs=2, precision="32-true").fit(on_device, batches)
    trainer(max_epochs=2, precision="32-true").fit(on_cpu, batches)
    torch.testing.assert_close(on_device.weight, on_cpu.weight)


def fit_on_ranks():
    environment = type("Started", (LightningEnvironment,), {"creates_processes_externally": True})()
    environment.local_rank = torch.distributed.get_rank
    modules = [SigmoidSVM(4, optimizer=VR), Doubled(4, optimizer=VR)]
    for module in modules:
        fitting = trainer(max_epochs=2, devices=2, strategy="ddp", plugins=[environment], use_distributed_sampler=False)
        rows = [part[torch.distributed.get_rank() :: 2] for part in torch.arange(46).split(10)]
        fitting.fit(
            module, DataLoader(TensorDataset(FEATURES, CLASSES), batch_sampler=[each.tolist() for each in rows])
        )
    return [module.weight.detach() for module in modules], fitting.callback_metrics["sfo"]


def test_two_ranks_under_stock_ddp_equal_one_process():
    modules = [SigmoidSVM(4, optimizer=VR), Doubled(4, optimizer=VR)]
    for module in modules:
        (fitting := trainer(max_epochs=2)).fit(module, loader())
    for answers, sfo in on_ranks(2, fit_on_ranks):
        torch.testing.assert_close(answers, [module.weight for module in modules], atol=1e-10, rtol=0)
        assert sfo == fitting.callback_metrics["sfo"]
