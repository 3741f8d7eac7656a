"""The Muon baseline: torch's Muon on the hidden matrices, and torch's AdamW on all else, as one optimizer."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sdlbfgs.errors import UserError


def hidden_matrices(model: nn.Module) -> list[Tensor]:
    """All but embeddings and the output layer, and but the input layer of a deeper network. A kernel counts as one."""
    embeddings = [each.weight for each in model.modules() if isinstance(each, nn.Embedding | nn.EmbeddingBag)]
    matrices = [each for each in model.parameters() if each.dim() > 1 and not any(each is e for e in embeddings)]
    hidden = matrices[0 if embeddings or len(matrices) == 2 else 1 : -1]
    return [each for each in hidden if each.requires_grad and each.is_contiguous()]


class _WithoutBfloat16(TorchFunctionMode):
    """Muon orthogonalizes in bfloat16, which a processor without that type does a hundred times slower."""

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.bfloat16:
            return args[0].to(torch.float32, copy=True)
        return func(*args, **(kwargs or {}))


class MuonAndAdamW:
    """Muon's steps are scaled to the size of AdamW's, so that one `lr` serves both."""

    def __init__(self, model: nn.Module, lr: float, weight_decay: float) -> None:
        if not hasattr(torch.optim, "Muon"):
            raise UserError(f"optimizer=muon needs torch 2.9, and this is {torch.__version__}. Upgrade torch.")
        self.hidden = hidden_matrices(model)
        self._matrices = [weight.detach().view(len(weight), -1) for weight in self.hidden]
        others = [p for p in model.parameters() if p.requires_grad and not any(p is each for each in self.hidden)]
        self._adamw = torch.optim.AdamW([{"params": others}], lr, weight_decay=weight_decay, fused=True)
        self._muon = torch.optim.Muon([{"params": self._matrices}], lr, weight_decay, adjust_lr_fn="match_rms_adamw")

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [*self._adamw.param_groups, *self._muon.param_groups]

    def step(self, closure: Callable[[], float]) -> float:
        loss = closure()
        for matrix, weight in zip(self._matrices, self.hidden, strict=True):
            assert weight.grad is not None
            matrix.grad = weight.grad.view_as(matrix)
        self._adamw.step()
        with _WithoutBfloat16() if any(matrix.is_cpu for matrix in self._matrices) else nullcontext():
            self._muon.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"adamw": self._adamw.state_dict(), "muon": self._muon.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._adamw.load_state_dict(state["adamw"])
        self._muon.load_state_dict(state["muon"])
