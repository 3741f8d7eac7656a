"""Finds a batch's loss and its accuracy in a step of the user's, which need not log or return either."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from sdlbfgs.models.custom import IGNORED_LABEL, classes_of

_CLASS_LOSSES = (functional.cross_entropy, functional.nll_loss, functional.binary_cross_entropy_with_logits)
_OTHER_LOSSES = (
    functional.mse_loss,
    functional.l1_loss,
    functional.smooth_l1_loss,
    functional.huber_loss,
    functional.binary_cross_entropy,
)


class ClassLosses(TorchFunctionMode):
    """Sees what a module hands to torch's losses. Only there are its logits and labels sure to be found."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: list[tuple[Tensor, Tensor, int]] = []
        self._means: list[Tensor | None] = []

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func in _CLASS_LOSSES and len(args) >= 2:
            self._seen.append((args[0].detach(), args[1].detach(), kwargs.get("ignore_index", IGNORED_LABEL)))
        if func in _CLASS_LOSSES or func in _OTHER_LOSSES:
            self._means.append(result.detach() if kwargs.get("reduction", "mean") == "mean" else None)
        return result

    def only_loss(self) -> Tensor | None:
        """Returns the mean loss, if the module called exactly one of torch's losses."""
        return self._means[0] if len(self._means) == 1 else None

    def predicted_and_true(self) -> tuple[Tensor, Tensor] | None:
        """Returns the classes that an accuracy compares, if the module made exactly one call of a loss on classes."""
        if len(self._seen) != 1:
            return None
        logits, labels, ignored = self._seen[0]
        if labels.is_floating_point():  # these are classes only if they are whole, with one logit for each example
            is_binary = logits.shape[1:].numel() <= 1 and labels.eq(labels.round()).all()
            if not is_binary:
                return None
        is_counted = labels != ignored
        return classes_of(logits, labels)[is_counted], labels[is_counted].long()
