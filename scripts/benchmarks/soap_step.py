"""Times an AutoSOAP step beside AdamW's and Muon's, and counts its operations, for a table of docs/autosoap.md."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from sdlbfgs import AutoSOAP

WARM_UP = 10
STEPS = 10
MODELS = {"4 blocks of width 64": (4, 64), "4 blocks of width 256": (4, 256), "1 block of width 768": (1, 768)}


class OperationCounter(TorchDispatchMode):
    """Counts the operations that would launch a kernel on a GPU."""

    count = 0

    def __torch_dispatch__(
        self, operation: Callable, _: object, arguments: tuple = (), keywords: dict | None = None
    ) -> object:
        self.count += not operation.is_view
        return operation(*arguments, **keywords or {})


def matrices(shapes: list[tuple[int, int]]) -> list[torch.Tensor]:
    weights = [(0.02 * torch.randn(shape)).requires_grad_() for shape in shapes]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    return weights


def milliseconds(optimizer: torch.optim.Optimizer) -> float:
    for _ in range(WARM_UP):
        optimizer.step()
    began = time.process_time()
    for _ in range(STEPS):
        optimizer.step()
    return 1000 * (time.process_time() - began) / STEPS


def operations_in_a_step(optimizer: torch.optim.Optimizer) -> int:
    """Takes one step, and returns how many operations it had. The tests use this too."""
    with OperationCounter() as counter:
        optimizer.step()
    return counter.count


def operations(count: int) -> int:
    """Returns the operations of a usual step on so many small matrices."""
    optimizer = AutoSOAP(matrices([(16, 16)] * count))
    for _ in range(WARM_UP):
        optimizer.step()
    return operations_in_a_step(optimizer)


def main() -> None:
    torch.set_num_threads(1)
    optimizers = {"AdamW": partial(torch.optim.AdamW, fused=True), "Muon": torch.optim.Muon, "AutoSOAP": AutoSOAP}
    print(f"| Matrices of a transformer | {' | '.join(optimizers)} |")
    for name, (blocks, width) in MODELS.items():
        shapes = [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)] * blocks
        times = (f"{milliseconds(make(matrices(shapes))):.1f}" for make in optimizers.values())
        print(f"| {name} | {' | '.join(times)} |", flush=True)
    print(f"A step has {operations(10)} operations for 10 small matrices, and {operations(50)} for 50.")


if __name__ == "__main__":
    main()
