"""Sends a run to W&B. `metrics.csv` is the record and W&B gets a copy, so no failure of W&B's ends a run."""

import os
import re
import secrets
import shlex
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.notices import say
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.run_folder.writing import writing
from sdlbfgs.training.storage import wandb_labels
from sdlbfgs.training.storage.job import Job

START_SECONDS = 15  # that an online run waits for W&B's answer
FINISH_SECONDS = {False: 30, True: 600}  # that it waits for the upload at its end, by whether that has checkpoints
PAUSE_SECONDS = 600  # after W&B has kept a run waiting, for which the next ones in this process log offline
_OF_A_LOST_UPLOAD = re.compile("Fatal error while uploading|Timed out finishing")
_USED_IDS: set[str] = set()
_paused_until = {"time": 0.0}


def wandb_logger(lightning: ModuleType, tracker: "Tracker") -> Any:
    """Returns a `WandbLogger` of the tracker's run. `lightning` is the package that the trainer comes from."""

    class WandbLogger(lightning.loggers.WandbLogger):  # type: ignore[name-defined]
        @property
        def experiment(self) -> Any:
            self._experiment = tracker.run
            return self._experiment

        def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
            tracker.log({**metrics, **({} if step is None else {"trainer/global_step": step})})

    job = tracker.job
    return WandbLogger(name=wandb_labels.run_name(job), save_dir=job.folder.path, project=job.config.wandb.project)


class Tracker:
    """Owns one W&B run, with all its curves against `sfo`.

    W&B takes a second to start, so an offline run starts when something asks for it, or with the first trained row.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self._mode = job.config.wandb.mode if job.is_first else "disabled"
        self._config = wandb_labels.run_config(job)
        self._run: Any = None
        self._waiting: list[dict[str, Any]] = []
        self._has_begun = False  # whether the rows of an earlier start have been sent, which come first
        self._sfo = 0
        self._trouble: str | None = None  # why W&B lacks this run, or some of it
        self._has_lost_helper = False
        self._undo: list[Callable[[], Any]] = []

    @property
    def run(self) -> Any:
        """The W&B run, which is also `wandb.run`."""
        if self._run is None:
            self._start()
        return self._run

    def begin(self, rows: list[Row], hyperparameters: dict[str, Any]) -> None:
        """Sends the earlier rows, since an offline run cannot be reopened, and then what has been logged meanwhile."""
        new_keys = wandb_labels.beside(self._config, hyperparameters)
        self._config |= new_keys
        if self._run is not None:
            self._unless_helper_died(self._run.config.update, new_keys, allow_val_change=True)
        early, self._waiting = self._waiting, []
        self._has_begun = True
        for metrics in (*(row | {"trainer/global_step": row["step"]} for row in rows), *early):
            self.log(metrics)

    def log(self, metrics: dict[str, Any]) -> None:
        if self._mode == "disabled":
            return
        self._waiting.append(metrics)
        if self._has_begun and (metrics.get("sfo") or self._run is not None):
            self._send()

    def finish(self, result: dict[str, Any], rows: list[Row]) -> None:
        """Ends the W&B run with this result, which Lightning never does, and says so if W&B lacks any of it."""
        try:
            if result["status"] != "failed":
                self._send()
            if self._run is not None:
                self._close(result)
            if self._has_lost_helper:
                self._write_anew(result, rows)
        finally:
            for undo in reversed(self._undo):
                undo()
        if self._trouble:
            options = ["--include-online"] if self._mode == "online" else []
            command = shlex.join(["wandb", "sync", *options, self._run.settings.sync_dir])
            print(f"Warning: {self._trouble} The run folder is whole. Upload it with: {command}", file=sys.stderr)

    def _send(self) -> None:
        waiting, self._waiting = self._waiting, []
        for metrics in waiting:
            self._sfo = max(self._sfo, metrics.get("sfo", 0))  # a hook may log before a resumed run has its count
            self.run.log(metrics | {"sfo": self._sfo})

    def _start(self) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb
        from wandb.sdk.wandb_init import _set_global_run

        if self._mode != "disabled" and os.environ.get("WANDB_SILENT", "").lower() != "false":
            self._undo.append(partial(wandb.termsetup, wandb.setup().settings, None))
            wandb.termsetup(wandb.Settings(silent=True), _Messages(self._note_lost_upload))
        if self._mode == "online" and time.monotonic() < _paused_until["time"]:
            self._go_offline("W&B did not answer an earlier run, so this one was logged offline.")
        if self._mode != "disabled":
            with writing(self.job.folder.path):
                self.job.folder.path.mkdir(parents=True, exist_ok=True)
        self._run = run = self._init(wandb)
        run.define_metric("sfo")
        run.define_metric("*", step_metric="sfo")
        run._log = partial(self._unless_helper_died, run._log)  # the user's `wandb.log` and `watch` end there too
        if wandb.run is not None:
            self._undo.append(partial(_set_global_run, wandb.run))
        _set_global_run(run)
        if self._mode == "online":
            print(f"W&B shows this run at {run.url}", flush=True)

    def _init(self, wandb: Any) -> Any:
        keys = self.job.config.wandb
        is_bare = self._mode != "online"  # system metrics and metadata would slow the start of each offline run
        settings = wandb.Settings(
            silent=os.environ.get("WANDB_SILENT", "").lower() != "false",
            console="off",
            git_root=str(Path.cwd()),  # or W&B would look for the commit from the run folder
            init_timeout=START_SECONDS,
            finish_timeout=0 if is_bare else keys.finish_seconds or FINISH_SECONDS[keys.log_model],
            finish_timeout_raises=True,
            **(dict.fromkeys(("disable_git", "x_disable_stats", "x_disable_meta"), True) if is_bare else {}),
            x_save_requirements=not is_bare,
        )
        try:
            return wandb.init(
                mode=self._mode,
                project=keys.project,
                entity=keys.entity,
                tags=keys.tags or None,
                notes=keys.notes,
                dir=self.job.folder.path,
                config=self._config,
                settings=settings,
                reinit="create_new",
                **wandb_labels.identity(self.job),
                **self._id(),
            )
        except (wandb.Error, TimeoutError) as error:
            reason = " ".join(str(error).split())
            if self._mode != "online":
                raise UserError(f"W&B did not start: {reason} Mend that, or set wandb.mode=disabled.") from error
            if isinstance(error, wandb.errors.UsageError):
                raise UserError(f"W&B did not start: {reason} Run `wandb login`, or set wandb.mode=offline.") from error
        _paused_until["time"] = time.monotonic() + PAUSE_SECONDS
        self._go_offline(f"W&B did not take this run ({reason[:200]}), so it was logged offline.")
        return self._init(wandb)

    def _id(self) -> dict[str, str]:
        """Returns W&B's arguments for an ID of this run's own. `WANDB_RUN_ID` names only one, which begins anew."""
        given = os.environ.get("WANDB_RUN_ID")
        if not given:
            return {}
        if self.job.group or self.job.checkpoint or given in _USED_IDS:
            return {"id": f"{given[:55]}-{secrets.token_hex(4)}"} | (
                {"resume": "allow"} if os.environ.get("WANDB_RESUME") else {}
            )
        _USED_IDS.add(given)
        return {}

    def _go_offline(self, trouble: str) -> None:
        self._mode = "offline"
        self._trouble = trouble

    def _note_lost_upload(self) -> None:
        self._trouble = self._trouble or "W&B refused some of this run."

    def _close(self, result: dict[str, Any]) -> None:
        self._unless_helper_died(self._describe_end, result)
        try:
            self._unless_helper_died(self._run.finish, int(result["status"] != "finished"))
        except TimeoutError:
            _paused_until["time"] = time.monotonic() + PAUSE_SECONDS
            self._trouble = "W&B did not take all of this run in time, as under a rate limit or in an outage."

    def _describe_end(self, result: dict[str, Any]) -> None:
        run = self._run
        if self._mode == "disabled":
            return
        run.summary.update(wandb_labels.summary(self.job, result))
        if result["status"] != "finished":
            run.tags = (*run.tags, result["status"])
        if self.job.config.wandb.log_model and self.job.folder.checkpoint_file.exists():
            files = {"last": self.job.folder.checkpoint_file}
            if "best_checkpoint" in result:
                files["best"] = self.job.folder.path / result["best_checkpoint"]
            for alias, file in files.items():
                run.log_artifact(wandb_labels.artifact(run.id, file), aliases=[alias])

    def _unless_helper_died(self, call: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
        from wandb.sdk.mailbox import HandleAbandonedError, MailboxClosedError

        try:
            call(*arguments, **keywords)
        except (ConnectionError, HandleAbandonedError, MailboxClosedError):
            self._has_lost_helper = True

    def _write_anew(self, result: dict[str, Any], rows: list[Row]) -> None:
        """Logs the rows to an offline run under a new helper process, since the dead one's file lacks its end."""
        import wandb

        with suppress(ConnectionError):
            wandb.teardown()
        wandb.run = self._run = None
        self._sfo = 0
        self._go_offline("W&B's helper process died, so the curves were logged again, offline.")
        self._start()
        self.begin(rows, {})
        self._close(result)


class _Messages:
    """Takes what W&B would print. Its warnings are passed on, except those that the tracker puts into one line."""

    def __init__(self, note_lost_upload: Callable[[], None]) -> None:
        self._note_lost_upload = note_lost_upload

    def info(self, message: str) -> None:
        """Leaves out W&B's banners, and its notes on each retry."""

    def warning(self, message: str) -> None:
        if _OF_A_LOST_UPLOAD.search(message):
            self._note_lost_upload()
        else:
            say(message, file=sys.stderr)

    error = warning
