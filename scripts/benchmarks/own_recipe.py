"""A small CNN under `optimizer=own`, beside a stock `Trainer` with W&B. Prints a table of docs/performance.md."""

from statistics import median

from commands import ROOT, measure
from step_time import spread

PROGRAM = ROOT / "examples" / "lightning_program"
ROUNDS = {10: 7, 200: 3}  # by the number of epochs
STOCK = """
import sys
sys.path.insert(0, sys.argv[1])
import pytorch_lightning as pl, torch
from digits import Classifier, Digits
torch.set_num_threads(1)
logger = pl.loggers.WandbLogger(offline=True)
trainer = pl.Trainer(max_epochs=int(sys.argv[2]), logger=logger, accelerator="cpu", enable_progress_bar=False)
trainer.fit(Classifier(), Digits())
"""
OURS = "optimizer=own dataset=custom dataset._target_=digits.Digits model=custom model._target_=digits.Classifier"


def both(epochs: int) -> tuple[float, ...]:
    """Returns the seconds and the memory of the stock trainer, and then ours."""
    stock = measure(ROOT, ["-c", STOCK, PROGRAM, str(epochs)])
    ours = measure(ROOT, [ROOT / "train.py", "--config-dir", PROGRAM, *OURS.split(), f"budget.epochs={epochs}"])
    return *stock, *ours


if __name__ == "__main__":
    print("| Epochs | Stock, s | Ours / stock, time | Stock, MB | Ours / stock, memory |\n" + "| --- " * 5 + "|")
    both(1)  # fills the caches of bytecode
    for epochs, rounds in ROUNDS.items():
        stock_seconds, stock_memory, seconds, memory = map(list, zip(*map(both, [epochs] * rounds), strict=True))
        print(
            f"| {epochs} | {median(stock_seconds):.1f} | {spread(seconds, stock_seconds)} | "
            f"{median(stock_memory):.0f} | {spread(memory, stock_memory)} |",
            flush=True,
        )
