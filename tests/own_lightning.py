"""Lightning programs and callbacks as users have them. `program` builds one for either of Lightning's packages."""

import atexit
import os
import signal
from collections import deque
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytorch_lightning as pl
import torch
from own_loaders import is_measuring
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy, MulticlassF1Score

from sdlbfgs.lightning import ClosureModule

EVENTS = []  # each hook of training that has run, with the counters that it saw
TRAINING_HOOKS = (
    *("on_fit_start", "on_train_start", "on_train_epoch_start", "on_train_batch_start", "on_before_zero_grad"),
    *("optimizer_zero_grad", "on_before_backward", "backward", "on_after_backward", "on_before_optimizer_step"),
    *("configure_gradient_clipping", "optimizer_step", "on_train_batch_end", "on_train_epoch_end", "on_train_end"),
    *("on_fit_end", "teardown"),
)


def examples(size, seed):
    inputs = torch.randn(size, 4, generator=torch.Generator().manual_seed(seed))
    return inputs, (inputs[:, 0] + inputs[:, 1] ** 2 > 0.7).long()


def program(lightning):
    class Data(lightning.LightningDataModule):
        def __init__(self, shifted=False):
            super().__init__()
            self.shifted = shifted
            self.stages = []

        def setup(self, stage):
            self.stages.append((stage, self.trainer.world_size))

        def train_dataloader(self):
            return DataLoader(TensorDataset(*examples(60, 0)), 10)

        def val_dataloader(self):
            loaders = [DataLoader(TensorDataset(*examples(25, seed)), 10) for seed in (1, 3)]
            return loaders if self.shifted else loaders[0]

        def test_dataloader(self):
            return DataLoader(TensorDataset(*examples(30, 2)), 7)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            assert all(isinstance(each, torch.Tensor) for each in batch)
            return batch

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0].mul_(2), batch[1]]

    class Classifier(lightning.LightningModule):
        """A module that anneals by the epoch, skips batches if asked to, and has a parameter that no loss uses."""

        def __init__(self, width=6, skips=False, dropout=0.0, network=None, make_optimizer=None):
            super().__init__()
            self.save_hyperparameters(ignore="make_optimizer")
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Dropout(dropout), nn.Linear(width, 2))
            self.unused = nn.Parameter(torch.ones(2))
            self.accuracy = MulticlassAccuracy(2)
            self.f1 = MulticlassF1Score(2)
            self.test_f1 = MulticlassF1Score(2)
            self.make_optimizer = make_optimizer

        def on_train_epoch_start(self):
            self.scale = 1 + min(self.current_epoch, 3) / 4

        def training_step(self, batch, batch_idx):
            if self.hparams.skips and batch_idx % 3 == 0:
                return None
            logits = self.layers(batch[0])
            loss = self.scale * cross_entropy(logits, batch[1])
            self.accuracy(logits, batch[1])
            self.log("train/loss", loss, on_step=True, on_epoch=True)
            self.log("train/accuracy", self.accuracy, on_step=False, on_epoch=True)
            self.log("train/examples", float(len(logits)), on_step=False, on_epoch=True, reduce_fx="sum")
            self.log_dict({"sfo": -1.0, "train_loss": -2.0, "=1+<b>": 3.0, "status": 4.0, "seed": 5.0})
            return {"loss": loss}

        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            logits = self.layers(batch[0])
            self.log("val/loss", cross_entropy(logits, batch[1]))
            if not dataloader_idx:
                self.f1.update(logits, batch[1])
                self.log("val/f1", self.f1, add_dataloader_idx=False)

        def test_step(self, batch, batch_idx):
            self.test_f1.update(self.layers(batch[0]), batch[1])
            self.log("test/f1", self.test_f1)

        def configure_optimizers(self):
            return (self.make_optimizer or torch.optim.Adam)(self.parameters())

    class Recording(Classifier):
        def training_step(self, batch, batch_idx):
            if not is_measuring():
                self.record("training_step", batch_idx)
            return super().training_step(batch, batch_idx)

        def record(self, hook, *details):
            trainer = self.trainer
            if trainer.state.fn == "fit":
                counters = self.current_epoch, self.global_step, trainer.is_last_batch
                EVENTS.append((hook, *counters, *details))

    for hook in TRAINING_HOOKS:

        def recorded(self, *args, hook=hook, **kwargs):
            self.record(hook, *(each for each in args if type(each) is int))
            return getattr(Classifier, hook)(self, *args, **kwargs)

        setattr(Recording, hook, recorded)
    return SimpleNamespace(Data=Data, Classifier=Classifier, Recording=Recording)


Data, Classifier, Recording = vars(program(pl)).values()


def from_package(package, kind, **keys):
    return getattr(program(import_module(package)), kind)(**keys)


class Counting(pl.Callback):
    """A callback whose state changes the weights, so that a resumed run differs if any is lost or counted twice."""

    def __init__(self):
        self.state = {"epochs": 0, "validations": 0, "losses": deque(maxlen=3), "sums": np.zeros(1)}

    def on_train_epoch_start(self, trainer, module):
        self.state["epochs"] += 1

    def on_validation_end(self, trainer, module):
        self.state["validations"] += 1

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.state["losses"].append(outputs["loss"].item())
        self.state["sums"] += sum(self.state["losses"]) + np.random.rand()
        nudge = self.state["epochs"] + self.state["validations"] + self.state["sums"].item()
        next(iter(module.layers.parameters())).data.add_(1e-6 * nudge)

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = state


class Signalling(pl.Callback):
    """Sends its own process a signal after these steps, once for each."""

    def __init__(self, steps, name="SIGTERM"):
        self.steps = steps
        self.number = signal.Signals[name]

    def on_train_batch_end(self, trainer, module, *_):
        mark = f"{trainer.default_root_dir}/signalled{trainer.global_step}"
        if trainer.global_step in self.steps and not os.path.exists(mark):  # noqa: PTH110
            os.mkdir(mark)  # noqa: PTH102
            os.kill(os.getpid(), self.number)


class NamingLastThreads(pl.Callback):
    """Writes down the threads that are left when the interpreter ends."""

    def __init__(self):
        def write():
            names = [file.read_text() for file in Path("/proc/self/task").glob("*/comm")]
            Path(f"threads{os.environ['LOCAL_RANK']}").write_text("".join(names))

        atexit.register(write)


class Stopping(pl.Callback):
    """Stops the trainer from one hook, in the second epoch."""

    def __init__(self, hook):
        setattr(self, hook, self.stop)

    def stop(self, trainer, *_):
        trainer.should_stop = trainer.current_epoch >= 1


class Thawing(pl.Callback):
    def setup(self, trainer, module, stage):
        module.layers[0].requires_grad_(False)

    def on_train_epoch_start(self, trainer, module):
        module.layers[0].requires_grad_(trainer.current_epoch >= 1)


class Limits(Classifier):
    """Notes what the trainer says of the run's length and of its data."""

    def on_train_end(self):
        trainer = self.trainer
        size = len(trainer.train_dataloader.dataset)
        EVENTS.append((trainer.max_epochs, trainer.estimated_stepping_batches, size, trainer.datamodule.stages))


class ShortEpochs(Classifier):
    def on_train_batch_start(self, batch, batch_idx):
        EVENTS.append((self.current_epoch, batch_idx))
        return -1 if batch_idx == 2 else None


class Squares(ClosureModule):
    def __init__(self, l2=0.0):
        super().__init__(l2=l2)
        self.save_hyperparameters()
        torch.manual_seed(0)
        self.line = nn.Linear(4, 1)

    def loss(self, batch):
        loss = (self.line(batch[0]).flatten() - batch[1]).square().mean()
        self.log("examples", float(len(batch[0])), on_step=False, on_epoch=True, reduce_fx="sum")
        return loss


class SquaresByStep(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.line = Squares().line

    def training_step(self, batch):
        return (self.line(batch[0]).flatten() - batch[1]).square().mean()


class Recurrent(pl.LightningModule):
    """Refuses a backward pass in evaluation mode, as cuDNN does."""

    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(1, 3, batch_first=True)
        self.head = nn.Linear(3, 2)
        self.accuracy = MulticlassAccuracy(2, validate_args=False)

    def forward(self, inputs):
        assert self.lstm.training or not (torch.backends.cudnn.enabled and torch.is_grad_enabled())
        return self.head(self.lstm(inputs.unsqueeze(2))[0][:, -1])

    def training_step(self, batch, batch_idx):
        self.log("train/loss", loss := cross_entropy(self(batch[0]), batch[1]), on_epoch=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val/loss", cross_entropy(self(batch[0]), batch[1]))
