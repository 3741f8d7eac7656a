"""Four kinds of loop that are hard for AutoSOAP, beside AdamW. The last of each kind had no part in the constants."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from sdlbfgs import AutoSOAP

sys.path.append(str(Path(__file__).parents[2] / "examples" / "benchmarks"))
import small_problems as small

LADDER = 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1
SKORCH_LR = 0.01
Task = tuple[Tensor, Tensor, Callable[[], nn.Module], Callable]  # inputs, targets, the network's builder and the loss


@dataclass(frozen=True)
class Loop:
    """A "new head" or "little noise" has a decay. "By heart" has none, and "given lr" has none at skorch's `lr`."""

    kind: str
    task: Callable[[], Task]
    batch_size: int
    steps: int


def with_new_head(inputs: Tensor, before: Tensor, after: Tensor, build: Callable, loss: Callable) -> Task:
    """Pretrains on the first targets and half of the inputs, and then gives the network a new last layer."""
    half = len(inputs) // 2
    trained = small.pretrained(build, inputs[:half], before[:half], loss, 32, 400)

    def again() -> nn.Module:
        network = trained()
        network[-1] = nn.Linear(network[-1].in_features, int(after.max()) + 1)
        return network

    return inputs[half:], after[half:], again, cross_entropy


def features_to_classes() -> Task:
    x = torch.randn(6000, 24)
    hidden = (x @ torch.randn(24, 16) / 4).tanh()
    labels = (hidden @ torch.randn(16, 6) + 0.5 * torch.randn(6000, 6)).argmax(1)
    return with_new_head(x, hidden, labels, lambda: small.layers(24, 96, 96, 16, activation=nn.GELU), mse_loss)


def letters_to_spaces() -> Task:
    """A model of the next character learns to tell how far off the next space is."""
    rows = small.characters().unfold(0, 12, 12)
    rows = rows[torch.randperm(len(rows))][:8000]
    distance = torch.cat((rows[:, 6:11] == ord(" "), torch.ones(len(rows), 1)), dim=1).argmax(dim=1)
    return with_new_head(
        rows[:, :6],
        rows[:, 6],
        distance,
        lambda: nn.Sequential(nn.Embedding(128, 16), nn.Flatten(), *small.layers(96, 128, 128, 128)),
        cross_entropy,
    )


def parity_to_digits() -> Task:
    images, labels = small.digit_images()
    return with_new_head(images, labels % 5, labels, small.small_cnn, cross_entropy)


def random_labels() -> Task:
    return torch.randn(200, 30), torch.randint(5, (200,)), lambda: small.layers(30, 64, 64, 5), cross_entropy


def few_digits() -> Task:
    images, labels = small.digit_images()
    return images[:400].flatten(1), labels[:400], lambda: small.layers(64, 32, 10, activation=nn.Tanh), cross_entropy


def largest_token() -> Task:
    tokens = torch.randint(12, (300, 4))

    def build() -> nn.Module:
        return nn.Sequential(
            nn.Embedding(12, 8), nn.Flatten(), nn.LayerNorm(32), small.layers(32, 48, 12, activation=nn.GELU)
        )

    return tokens, tokens.amax(dim=1), build, cross_entropy


def bump() -> Task:
    x = 2 * torch.rand(20000, 2) - 1
    y = torch.sin(3 * x[:, :1]) * torch.cos(4 * x[:, 1:]) + torch.exp(-8 * x.square().sum(dim=1, keepdim=True))
    return x, y, lambda: small.layers(2, 32, 32, 1, activation=nn.Tanh), mse_loss


def rotations() -> Task:
    x = torch.rand(20000, 3)
    y = torch.view_as_real(torch.polar(1 + x[:, 0], 3 * x[:, 1] * x[:, 2]))
    return x, y, lambda: small.layers(3, 48, 48, 48, 2, activation=nn.SiLU), mse_loss


def noisy_line() -> Task:
    x = torch.randn(5000, 20)
    return x, x @ torch.randn(20, 1) / 4 + 0.1 * torch.randn(5000, 1), lambda: small.layers(20, 100, 1), mse_loss


def all_digits() -> Task:
    images, labels = small.digit_images()
    return images.flatten(1), labels, lambda: small.layers(64, 128, 128, 10), cross_entropy


LOOPS = {
    "features_to_classes": Loop("new head", features_to_classes, 16, 100),
    "letters_to_spaces": Loop("new head", letters_to_spaces, 16, 150),
    "parity_to_digits": Loop("new head", parity_to_digits, 16, 80),
    "random_labels": Loop("by heart", random_labels, 16, 2000),
    "few_digits": Loop("by heart", few_digits, 16, 2000),
    "largest_token": Loop("by heart", largest_token, 16, 2000),
    "waves": Loop("little noise", small.PROBLEMS["waves"], 128, 1500),
    "bump": Loop("little noise", bump, 128, 1500),
    "rotations": Loop("little noise", rotations, 128, 1500),
    "noisy_line": Loop("given lr", noisy_line, 128, 600),
    "teacher": Loop("given lr", small.PROBLEMS["teacher"], 128, 600),
    "all_digits": Loop("given lr", all_digits, 128, 200),
}


@cache
def task_of(loop: Loop) -> Task:
    torch.manual_seed(0)
    return loop.task()


def run(loop: Loop, seed: int, adamw_lr: float | None = None) -> float:
    """Returns the held-out loss, or for a set that is learnt by heart, its greatest loss in the last quarter."""
    inputs, targets, build, loss = task_of(loop)
    torch.manual_seed(seed)
    network = build()
    decays = loop.kind in ("new head", "little noise")
    if adamw_lr:
        optimizer = torch.optim.AdamW(network.parameters(), adamw_lr, weight_decay=0)
    else:
        lr = SKORCH_LR if loop.kind == "given lr" else None
        optimizer = AutoSOAP(network.parameters(), lr, total_steps=loop.steps if decays else None)
    size = len(inputs) if loop.kind == "by heart" else len(inputs) - min(len(inputs) // 5, 2000)
    peak = 0.0
    for step, rows in enumerate(torch.randint(size, (loop.steps, loop.batch_size))):
        if adamw_lr and decays:
            share = step / loop.steps
            optimizer.param_groups[0]["lr"] = adamw_lr * min((share + 1 / loop.steps) / 0.05, (1 - share) / 0.95)
        optimizer.zero_grad()
        loss(network(inputs[rows]), targets[rows]).backward()
        optimizer.step()
        if loop.kind == "by heart" and step > 0.75 * loop.steps and step % 5 == 0:
            peak = max(peak, loss(network(inputs), targets).item())
    return peak if loop.kind == "by heart" else loss(network.eval()(inputs[size:]), targets[size:]).item()


def adamw_lr(loop: Loop) -> float:
    if loop.kind == "given lr":
        return SKORCH_LR
    return 0.003 if loop.kind == "by heart" else min(LADDER, key=lambda lr: run(loop, 0, lr))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", nargs="+", choices=LOOPS, default=list(LOOPS))
    torch.set_num_threads(1)
    print("| Kind | Loop | AutoSOAP | AdamW | Its lr |")
    for name in parser.parse_args().loops:
        loop = LOOPS[name]
        lr = adamw_lr(loop)
        ours, theirs = (median(run(loop, seed, each) for seed in range(3)) for each in (None, lr))
        print(f"| {loop.kind} | {name} | {ours:.3g} | {theirs:.3g} | {lr} |", flush=True)


if __name__ == "__main__":
    main()
