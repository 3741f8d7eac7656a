"""Finds the evaluation that `callbacks=best_checkpoint` has kept, which is then the run's answer."""

from pathlib import Path
from typing import Any, NamedTuple

from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.storage.checkpoint import Checkpoint, load_weights


class Best(NamedTuple):
    file: Path
    step: int
    checkpoint: Checkpoint


def best_of(callback: Any) -> Best | None:
    """Reads the best checkpoint of a `ModelCheckpoint`, if it has saved one."""
    file = Path(getattr(callback, "best_model_path", None) or "")
    if not (getattr(callback, "monitor", None) and file.is_file()):
        return None
    checkpoint = load_weights(file)
    meter = checkpoint[RUN].get("meter")  # which `save_weights_only` leaves out
    return Best(file, meter["step"] if meter else checkpoint["global_step"], checkpoint)
