"""A study of 200 tiny runs, beside a loop of stock `Trainer`s under Optuna. Prints a table of docs/performance.md."""

from statistics import median

from commands import ROOT, measure
from step_time import spread

PROGRAM = ROOT / "examples" / "lightning_program"
ROUNDS = 3
RUNS = 200
SEEDS = 5
STOCK = """
import logging, sys, warnings
sys.path.insert(0, sys.argv[1])
import optuna, pytorch_lightning as pl, torch
from digits import Classifier, Digits
torch.set_num_threads(1)
logging.disable(logging.WARNING)
warnings.simplefilter("ignore")
kind, trials, seeds = sys.argv[2], int(sys.argv[3]), int(sys.argv[4])

def fit(lr, seed):
    pl.seed_everything(seed)
    logger = pl.loggers.WandbLogger(offline=True) if kind == "wandb" else kind == "default"
    trainer = pl.Trainer(
        max_epochs=1, logger=logger, enable_checkpointing=kind != "bare", accelerator="cpu",
        enable_progress_bar=False, enable_model_summary=False,
    )
    module, data = Classifier(lr=lr), Digits()
    trainer.fit(module, data)
    value = float(trainer.callback_metrics["val_loss"])
    trainer.test(module, data, verbose=False)
    if kind == "wandb":
        logger.experiment.finish()
    return value

study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
study.optimize(lambda trial: fit(trial.suggest_float("lr", 1e-4, 1e-1, log=True), 0), n_trials=trials)
for seed in range(1, 1 + seeds):
    fit(study.best_params["lr"], seed)
"""
OURS = (
    "-m sweep=study optimizer=own dataset=custom dataset._target_=digits.Digits model=custom "
    "model._target_=digits.Classifier tune.search.model.lr.log=[1e-4,1e-1] tune.metric=val_loss budget.epochs=1 "
    f"tune.trials={RUNS - SEEDS} tune.seeds={SEEDS}"
)
PEERS = {
    "wandb": "offline",
    "default": "disabled",
    "bare": "disabled",
}  # each with the wandb.mode that we run beside it


def one_round() -> dict[str, tuple[float, float]]:
    """Returns the seconds of each peer, and ours beside it."""
    command = [ROOT / "train.py", "--config-dir", PROGRAM, *OURS.split()]
    ours = {mode: measure(ROOT, [*command, f"wandb.mode={mode}"])[0] for mode in dict.fromkeys(PEERS.values())}
    sizes = str(RUNS - SEEDS), str(SEEDS)
    return {kind: (measure(ROOT, ["-c", STOCK, PROGRAM, kind, *sizes])[0], ours[mode]) for kind, mode in PEERS.items()}


if __name__ == "__main__":
    rounds = [one_round() for _ in range(ROUNDS)]
    print("| Stock trainers | Our wandb.mode | Stock, s | Ours / stock |\n" + "| --- " * 4 + "|")
    for kind, mode in PEERS.items():
        stock, ours = map(list, zip(*(each[kind] for each in rounds), strict=True))
        print(f"| {kind} | {mode} | {median(stock):.1f} | {spread(ours, stock)} |")
