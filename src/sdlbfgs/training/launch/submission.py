"""Submits the command's optimizers to a named study that has stored results, so that the others need not run."""

from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.report.stored import BESIDE_THE_RUNS, RESULTS, problem_fingerprint, read_table
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.run_folder.writing import replacing
from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep, is_first_in
from sdlbfgs.training.storage.code_version import files_version


def submitted(sweep: Sweep, jobs: list[PlannedJob]) -> list[PlannedJob]:
    """Gives the sweep's report the stored results, and returns the jobs that can be ranked among them.

    A problem that has changed is left out, since a method that ran there alone would win it. If all have changed, the
    jobs are a study of their own.
    """
    study = jobs[0].study
    if not study or not study.stored:
        return jobs
    file = _table_file(study.stored, jobs[0].values["sweep"]["name"])
    known = {line.fingerprint for line in read_table(file)} | _known_here(sweep.folder, jobs)
    alike = [job for job in jobs if _fingerprint_of(job.values) in known]
    changed = dict.fromkeys(str(job.values["sweep"]["part"]) for job in jobs if job not in alike)
    if changed:
        print(
            f"Warning: the stored results are of another budget, model, split or data on {'; '.join(changed)}. "
            + ("That is left out. " if alike else "So they are not used. ")
            + "To make the other methods' results here, run the sweep without optimizer= into this folder first.",
            flush=True,
        )
    if alike and is_first_in(alike[0]):
        contents = file.read_bytes()
        with replacing(sweep.folder / BESIDE_THE_RUNS) as stream:
            stream.write(contents)
    return alike or jobs


def _known_here(folder: Path, jobs: list[PlannedJob]) -> set[str]:
    """Returns the fingerprints of the problems on which the sweep's folder has the results of other optimizers."""
    file = folder / "report" / RESULTS
    entrants = {job.values["optimizer"].get("name") for job in jobs}
    lines = read_table(file) if file.exists() else []
    return {line.fingerprint for line in lines if line.setting.get("optimizer.name") not in entrants}


def _table_file(stored: bool | str, sweep_name: str) -> Path:
    if stored is not True:
        return Path(str(stored)).expanduser()
    file = CONFIG_DIR / "sweep" / f"{sweep_name}.jsonl"
    if not file.exists():
        raise UserError(
            f"sweep={sweep_name} has no stored results. Set sweep.stored to a study's report/results.jsonl."
        )
    return file


def _fingerprint_of(values: dict[str, Any]) -> str:
    config = parse_config(values)
    return problem_fingerprint(flatten(config.model_dump(mode="json")), files_version(config) or "")
