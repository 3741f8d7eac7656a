"""The user's own `LightningModule`, whose `training_step` gives the loss."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from sdlbfgs.data.batches import Batch, SparseRows
from sdlbfgs.data.lazy import seed_numpy_and_python
from sdlbfgs.errors import UserError
from sdlbfgs.models.custom import CustomModel, classes_of, copied, loss_in

_CLASS_LOSSES = (functional.cross_entropy, functional.nll_loss, functional.binary_cross_entropy_with_logits)
_USED = ("training_step", "setup", "configure_model")
_STANDING_STILL = ("log", "log_dict", "current_epoch", "global_step")


class _ClassLosses(TorchFunctionMode):
    """Sees what a `training_step` hands to a loss on classes. Only there are its logits and labels sure to be found."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[tuple[Tensor, Tensor]] = []

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _CLASS_LOSSES and len(args) >= 2:
            self.seen.append((args[0].detach(), args[1].detach()))
        return func(*args, **(kwargs or {}))


class TrainingStepModel(CustomModel):
    def __init__(self, module: nn.Module, l2: float) -> None:
        own: Any = module
        if not getattr(own, "automatic_optimization", True):
            raise UserError(
                f"{type(own).__name__} steps its own optimizers, and here the framework takes the steps. Remove "
                "automatic_optimization=False, and return the loss from training_step."
            )
        own.log = own.log_dict = lambda *_, **__: None  # Lightning refuses them outside a loop of its own
        if hasattr(own, "setup"):  # either may build layers
            own.setup("fit")
            own.configure_model()
        super().__init__(module, None, l2)
        self._takes_number = len(inspect.signature(own.training_step).parameters) > 1

    def loss_on(self, batch: Batch) -> tuple[Tensor, Any]:
        whole, own, watch = batch.collated, self._own(), _ClassLosses()
        if whole is None:
            whole = [batch.inputs.to_torch() if isinstance(batch.inputs, SparseRows) else batch.inputs, batch.targets]
        seed_numpy_and_python(batch.seed)  # so that mixup, say, is the same in all gradients of a step
        with nullcontext() if self.training else watch:
            loss = loss_in(own.training_step(copied(whole), *[self.meter.step] * self._takes_number))
        if not isinstance(loss, Tensor) or not loss.requires_grad:
            returned = "nothing" if loss is None else "a number with no gradient"
            raise UserError(
                f"{type(own).__name__}.training_step returned {returned}. Return the loss as a tensor, or a dict that "
                "has it under 'loss'."
            )
        return loss, watch.seen

    def predicted_and_true(self, batch: Batch, outputs: Any) -> tuple[Tensor, Tensor] | None:
        if len(outputs) != 1:
            return None
        logits, labels = outputs[0]
        if labels.is_floating_point() and (logits.shape[1:].numel() > 1 or not labels.eq(labels.round()).all()):
            return None
        return classes_of(logits, labels), labels.long()

    def unused(self) -> list[str]:
        names = getattr(getattr(inspect.unwrap(self._own().training_step), "__code__", None), "co_names", ())
        own = [name for name in super().unused() if name not in (*_USED, *names) and "_dataloader" not in name]
        return own + [f"self.{name}" for name in _STANDING_STILL if name in names]

    def prepare(self) -> None:
        # So that its `device` is right, under either of Lightning's names.
        self.module.to(next(self.parameters()).device)
        super().prepare()

    def _try(self, batch: Batch) -> None:
        if self.loss_on(batch)[0].numel() != 1:
            raise ValueError("the loss must be one number, the mean over the batch")

    def _own(self) -> Any:
        return self.module


def has_training_step(module: nn.Module) -> bool:
    step = getattr(module, "training_step", None)
    return callable(step) and not step.__module__.startswith(("pytorch_lightning.", "lightning."))
