"""Untuned AutoSOAP beside tuned Muon and AdamW, on byte-level transformers. Prints a table of docs/autosoap.md."""

import argparse
import sysconfig
import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from sdlbfgs import AutoSOAP
from sdlbfgs.models.transformer import Transformer


class Size(NamedTuple):
    width: int
    layers: int
    window: int
    batch: int  # windows
    steps: int


SIZES = {
    "64-small": Size(64, 2, 64, 4, 600),
    "64-large": Size(64, 2, 64, 32, 400),
    "256-small": Size(256, 2, 64, 4, 400),
    "256-large": Size(256, 2, 64, 24, 250),
    "512-small": Size(512, 1, 64, 4, 250),
    "512-large": Size(512, 1, 64, 24, 200),
}
FOR_A_GPU = {"11M": Size(384, 6, 256, 64, 600), "85M": Size(768, 12, 512, 64, 600)}
FIRST_RATES = {"muon": 0.016, "adamw": 0.004}  # from which each ladder goes up and down by factors of 2
HELD_OUT_BYTES = 32_768


class Muon(torch.optim.Optimizer):
    """Muon in AdamW's units, which orthogonalizes all the matrices of one shape as one stack, in bfloat16."""

    def __init__(self, matrices: list[Tensor], lr: float) -> None:
        stacks = defaultdict(list)
        for matrix in matrices:
            stacks[matrix.shape].append(matrix)
        super().__init__([{"params": each} for each in stacks.values()], {"lr": lr})
        self._momenta = [torch.stack(each).detach().zero_() for each in stacks.values()]

    @torch.no_grad()
    def step(self) -> None:
        for group, momentum in zip(self.param_groups, self._momenta, strict=True):
            gradients = torch.stack([each.grad for each in group["params"]])
            x = gradients.lerp_(momentum.lerp_(gradients, 0.05), 0.95).bfloat16()
            is_tall = x.shape[1] > x.shape[2]
            x = x.mT if is_tall else x
            x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-7)
            for _ in range(5):
                gram = x @ x.mT
                x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
            steps = (x.mT if is_tall else x).float().unbind()
            torch._foreach_add_(group["params"], steps, alpha=-0.2 * group["lr"] * x.shape[2] ** 0.5)


@cache
def source_bytes() -> Tensor:
    """Returns the source of Python's standard library, in a fixed random order of pieces."""
    root = Path(sysconfig.get_path("stdlib"))
    files = [file for file in sorted(root.rglob("*.py")) if not {"site-packages", "test"} & set(file.parts)]
    pieces = torch.frombuffer(bytearray(b"".join(map(Path.read_bytes, files))), dtype=torch.uint8).unfold(0, 1024, 1024)
    return pieces[torch.randperm(len(pieces), generator=torch.Generator().manual_seed(0))].flatten()


def optimizers_of(model: Transformer, method: str, lr: float, steps: int) -> list[torch.optim.Optimizer]:
    if method == "autosoap":
        return [AutoSOAP(model.parameters(), total_steps=steps)]
    hidden = [each for each in model.body.parameters() if each.dim() == 2 and method == "muon"]
    others = [each for each in model.parameters() if not any(each is matrix for matrix in hidden)]
    adamw = torch.optim.AdamW(others, lr, betas=(0.9, 0.95), weight_decay=0, fused=True)
    return [adamw, Muon(hidden, lr)] if hidden else [adamw]


def run(size: Size, device: str, method: str, lr: float = 0.0, seed: int = 0) -> tuple[float, float]:
    """Returns the held-out loss and the seconds of training. A peer gets a warm-up, a linear decay and clipping."""
    torch.manual_seed(seed)
    model = Transformer(size.window, 256, 0, size.width, size.layers, heads=max(size.width // 64, 2)).to(device)
    optimizers = optimizers_of(model, method, lr, size.steps)
    text = source_bytes().to(device)
    held_out = text[:HELD_OUT_BYTES].unfold(0, size.window + 1, size.window)
    windows = text[HELD_OUT_BYTES:].unfold(0, size.window + 1, 1)

    def loss_on(rows: Tensor) -> Tensor:
        with torch.autocast(device, torch.bfloat16, enabled=size.width > 64):
            return model.criterion(model(rows[:, :-1].long()).float(), rows[:, 1:].long())

    began = time.perf_counter()
    for step, rows in enumerate(torch.randint(len(windows), (size.steps, size.batch)).to(device)):
        model.zero_grad()
        loss_on(windows[rows]).backward()
        if lr:
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            for group in (group for optimizer in optimizers for group in optimizer.param_groups):
                group["lr"] = lr * min((step + 1) / (0.05 * size.steps), (1 - step / size.steps) / 0.95)
        for optimizer in optimizers:
            optimizer.step()
    with torch.no_grad():
        loss_on(held_out[:1]).item()  # waits for a GPU
        seconds = time.perf_counter() - began
        return torch.stack([loss_on(rows) for rows in held_out.split(32)]).mean().nan_to_num(99).item(), seconds


def tuned(at_rate: Callable[[float], tuple[float, float]], first: float) -> tuple[float, dict[float, float]]:
    """Returns the best rate, once both its neighbours are worse, and the loss at each rate that was tried."""
    losses = {first: at_rate(first)[0]}
    while untried := [
        rate for rate in (min(losses, key=losses.get) * factor for factor in (0.5, 2)) if rate not in losses
    ]:
        losses[untried[0]] = at_rate(untried[0])[0]
    return min(losses, key=losses.get), dict(sorted(losses.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", metavar="SIZE", help=f"any of {', '.join(SIZES | FOR_A_GPU)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--peer", choices=FIRST_RATES, default="muon")
    parser.add_argument("--lr", type=float, help="the peer's rate, in place of its ladder")
    parser.add_argument("--seed", type=int, default=1, help="of the two runs that are compared; the ladder's is 0")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Width | Layers | Tokens a step | Steps | AutoSOAP | Peer | Its rate | Peer, s | Seconds, ours / peer's |")
    for name in options.sizes or (SIZES if options.device == "cpu" else FOR_A_GPU):
        size = (SIZES | FOR_A_GPU)[name]
        peer = partial(run, size, options.device, options.peer)
        lr = options.lr or tuned(peer, FIRST_RATES[options.peer])[0]
        theirs, their_seconds = peer(lr, options.seed)
        ours, seconds = run(size, options.device, "autosoap", seed=options.seed)
        cells = size.width, size.layers, f"{size.batch * size.window:,}", size.steps, f"{ours:.3f}", f"{theirs:.3f}", lr
        print(
            "|",
            *(f"{cell} |" for cell in (*cells, f"{their_seconds:.0f}", f"{seconds / their_seconds:.2f}")),
            flush=True,
        )


if __name__ == "__main__":
    main()
