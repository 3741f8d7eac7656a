"""The results that ship with the package are those of today's problems, methods and code."""

import shlex
import sys

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra

from sdlbfgs.report.stored import problem_fingerprint, read_table
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.entrants import entrants_of
from sdlbfgs.training.launch.planning import Planner
from sdlbfgs.training.storage.code_version import files_version

TABLE = {(line.problem, line.method): line for line in read_table(CONFIG_DIR / "sweep/suite.jsonl")}
PYTHON_OF_THE_TEXT = (3, 11, 7)


@pytest.mark.parametrize(("choice", "count"), [("sweep.problem=poisson", 18), ("optimizer=adamw", 9)])
def test_each_method_and_each_problem_has_its_line_at_a_setting_that_it_would_try(choice, count):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        planner = Planner(compose("config", return_hydra_config=True), GlobalHydra.instance().config_loader())
        entrants = entrants_of(planner.all_jobs(["sweep=suite", choice]), planner)
        assert len(entrants) == count
        for entrant in entrants:
            line = TABLE[entrant.job.values["sweep"]["part"], entrant.name]
            assert (line.trials, [run.seed for run in line.runs]) == (len(entrant.trials), entrant.seeds)
            words = set(shlex.split(line.command))
            settings = [entrant.setting(drawn)[:-1] for drawn in entrant.trials] or [[]]
            chosen = next(setting for setting in settings if words.issuperset(setting))
            config = parse_config(planner.job([*entrant.job.overrides, *chosen]).values)
            keys = flatten(config.model_dump(mode="json"))
            assert {key: keys[key] for key in line.setting} == line.setting
            if config.dataset["name"] != "source" or sys.version_info[:3] == PYTHON_OF_THE_TEXT:
                assert problem_fingerprint(keys, files_version(config) or "") == line.fingerprint


def rerun(run, line):
    """Returns the SFO calls and the values of the line's first run, made anew."""
    rows = run(base=line.command.removeprefix("sdlbfgs-train")).read_rows()
    return [row["sfo"] for row in rows], [row["train_loss"] for row in rows]


@pytest.mark.parametrize("method", ["default sdlbfgs_vr", "paper sdlbfgs", "autosoap", "schedule_free"])
def test_a_stored_run_of_the_svm_is_found_again(run, method):
    line = TABLE["Synthetic, SVM", method]
    sfo, values = rerun(run, line)
    assert sfo == line.runs[0].sfo
    np.testing.assert_allclose(values, line.runs[0].values, rtol=1e-4)


def test_a_stored_run_of_a_network_begins_as_it_did(run):
    """A network magnifies a processor's rounding, so that later values differ as those of two seeds do."""
    line = TABLE["Poisson's equation", "default sdlbfgs_vr"]
    sfo, values = rerun(run, line)
    assert sfo[:3] == line.runs[0].sfo[:3]
    np.testing.assert_allclose(values[:3], line.runs[0].values[:3], rtol=0.02)
