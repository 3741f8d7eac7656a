"""Describes one run that is to be made."""

from dataclasses import dataclass
from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.cluster import is_first_process
from sdlbfgs.training.config.schema import Config


@dataclass
class Job:
    """Holds all that a process needs to make one run: its config, its folder, and where it starts from."""

    config: Config
    folder: RunFolder
    group: str | None = None  # in W&B
    checkpoint: Path | None = None  # to go on from
    continues: bool = False  # whether what the folder holds is this same run
    requeue_signal: int | None = None  # under submitit
    has_finished: bool = False  # whether nothing is left to do
    arguments: list[str] | None = None  # of a command that would make this run anew, if they are known

    @property
    def is_first(self) -> bool:
        """Whether this process is rank 0, or starts it. Only that one writes and prints."""
        return is_first_process(self.config.trainer.devices, self.config.trainer.num_nodes)

    def check_folder_is_free(self) -> None:
        """Refuses a folder that holds another run."""
        if self.folder.holds_a_run() and not self.continues:
            raise UserError(
                f"{self.folder.path} already holds a run. Choose another hydra.run.dir, or go on with it: "
                f"{self.folder.resume_command()}"
            )
