"""The W&B run. `metrics.csv` is the record; W&B gets a copy of each row."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import Row, fingerprint, flatten
from sdlbfgs.training.config.schema import Config


@contextmanager
def tracking(config: Config, folder: Path, group: str | None) -> Iterator[Callable[[Row], None]]:
    """Yields the function that logs a row.

    W&B takes seconds to start. Online it does so at once, since a login may fail. Offline it waits for a trained row.
    """
    if config.wandb.mode == "disabled":
        yield lambda row: None
        return
    run, waiting = cache(lambda: _start(config, folder, group)), []

    def log(row: Row) -> None:
        waiting.append(row)
        while waiting and row["step"]:
            run().log(waiting.pop(0))

    if config.wandb.mode == "online":
        run()
    exit_code = 1
    try:
        yield log
        for row in waiting:
            run().log(row)
        exit_code = 0
    finally:
        if run.cache_info().currsize:
            run().finish(exit_code)


def _start(config: Config, folder: Path, group: str | None) -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    values = config.model_dump(mode="json")
    values["fingerprint"] = fingerprint(values)  # by which a report finds the run
    settings = wandb.Settings(console="off", disable_git=True, x_disable_stats=True, x_disable_meta=True)
    try:
        run = wandb.init(
            mode=config.wandb.mode,
            project=config.wandb.project,
            entity=config.wandb.entity,
            name=config.name or folder.name,
            group=group,
            dir=folder,
            config=values | {key.replace(".", "_"): value for key, value in flatten(values).items()},  # for filters
            settings=settings,
            reinit="create_new",
        )
    except wandb.Error as error:
        reason = " ".join(str(error).split())
        online = config.wandb.mode == "online"
        remedy = "Run `wandb login`, or set wandb.mode=offline." if online else "Mend that, or set wandb.mode=disabled."
        raise UserError(f"W&B did not start: {reason} {remedy}") from error
    run.define_metric("sfo")
    run.define_metric("*", step_metric="sfo")
    return run
