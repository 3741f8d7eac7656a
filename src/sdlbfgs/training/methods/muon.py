"""The Muon baseline: torch's Muon on the hidden matrices, and torch's AdamW on all else, as one optimizer."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sdlbfgs.errors import UserError


def hidden_matrices(model: nn.Module, frozen_too: bool = False) -> list[Tensor]:
    """Returns the matrices and kernels, except embeddings, the output layer and a deeper network's input layer."""
    embeddings = {each.weight for each in model.modules() if isinstance(each, nn.Embedding | nn.EmbeddingBag)}
    matrices = [weight for weight in model.parameters() if weight.dim() > 1 and weight not in embeddings]
    first = 0 if embeddings or len(matrices) == 2 else 1
    return [weight for weight in matrices[first:-1] if (frozen_too or weight.requires_grad) and weight.is_contiguous()]


class _WithoutBfloat16(TorchFunctionMode):
    """Keeps Muon in float32. A processor without bfloat16 does that type a hundred times slower."""

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.bfloat16:
            return args[0].to(torch.float32, copy=True)
        return func(*args, **(kwargs or {}))


class MuonAndAdamW(torch.optim.Optimizer):
    """Steps both optimizers. Muon's steps are scaled to the size of AdamW's, so that one `lr` serves both."""

    def __init__(
        self,
        model: nn.Module,
        parameters: list[Any],
        lr: float,
        weight_decay: float,
        muon_options: dict[str, Any],
        adamw_options: dict[str, Any],
    ) -> None:
        if not hasattr(torch.optim, "Muon"):
            raise UserError(f"optimizer=muon needs torch 2.9, and this is {torch.__version__}. Upgrade torch.")
        self.hidden: list[Tensor] = []
        self._matrices: list[Tensor] = []  # views of those, with two dimensions
        self._model = model
        no_group: list[dict[str, Any]] = [{"params": []}]
        self._adamw = torch.optim.AdamW(no_group, lr, weight_decay=weight_decay, fused=True, **adamw_options)
        self._muon = torch.optim.Muon([{"params": []}], lr, weight_decay, **muon_options)
        for part in self.capturable_parts:
            part.param_groups.clear()
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group, and gives each of the two optimizers its share of it."""
        super().add_param_group(param_group)
        parameters = self.param_groups[-1]["params"]
        # A later group may be frozen when a run resumes, and must be divided as it was.
        candidates = set(hidden_matrices(self._model, frozen_too=len(self.param_groups) > 1))
        hidden = [weight for weight in parameters if weight in candidates]
        matrices = [weight.detach().view(len(weight), -1) for weight in hidden]
        self.hidden += hidden
        self._matrices += matrices
        self._adamw.add_param_group({"params": [weight for weight in parameters if weight not in candidates]})
        self._muon.add_param_group({"params": matrices})

    @property
    def capturable_parts(self) -> list[torch.optim.Optimizer]:
        return [self._adamw, self._muon]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for matrix, weight in zip(self._matrices, self.hidden, strict=True):
            matrix.grad = None if weight.grad is None else weight.grad.view_as(matrix)
        for part in self.capturable_parts:
            for own, group in zip(part.param_groups, self.param_groups, strict=True):
                own.update(lr=group["lr"], weight_decay=group["weight_decay"])
        self._adamw.step()
        if isinstance(self.param_groups[0]["lr"], Tensor):
            self._step_muon_by_tensors()
        else:
            self._step_muon()
        return loss

    def _step_muon(self) -> None:
        is_on_cpu = any(matrix.is_cpu for matrix in self._matrices)
        with _WithoutBfloat16() if is_on_cpu else nullcontext():
            self._muon.step()

    def _step_muon_by_tensors(self) -> None:
        """Takes the share `lr` of a step of size 1, since torch's Muon would read the tensor from the device."""
        starts = [
            (matrix, matrix.clone(), group["lr"]) for group in self._muon.param_groups for matrix in group["params"]
        ]
        for group in self._muon.param_groups:
            group["lr"] = 1.0
        self._step_muon()
        for matrix, start, lr in starts:
            torch.lerp(start, matrix, lr.to(matrix.dtype), out=matrix)

    def state_dict(self) -> dict[str, Any]:
        return {"adamw": self._adamw.state_dict(), "muon": self._muon.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._adamw.load_state_dict(state["adamw"])
        self._muon.load_state_dict(state["muon"])
        for group, saved in zip(self.param_groups, self._adamw.param_groups, strict=True):
            group.update(lr=saved["lr"], weight_decay=saved["weight_decay"])
