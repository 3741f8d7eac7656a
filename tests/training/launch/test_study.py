import csv
import shlex
import signal

import pytest
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from running import SMALL, Command, assert_refused, succeeds, train_command
from scipy.stats import sem

from sdlbfgs import UserError
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.launch.entrants import entrants_of
from sdlbfgs.training.launch.planning import Planner
from sdlbfgs.training.run.components import BUILT_IN, checked

STUDY = f"--config-dir c -m sweep=study {SMALL} budget.passes=2"
FRAGILE = "_target_: own_optimizers.Fragile\nsearch: {lr: {log: [0.03, 3]}}\n"
CONFIGS = {
    "mine": FRAGILE,
    "twin": FRAGILE,
    "timid": "_target_: own_optimizers.Once\nsearch: {lr: {log: [1.0e-5, 1.0e-4]}}\n",
    "bare": "_target_: own_optimizers.Once\n",
}
METHODS = "optimizer=mine,twin,timid,autosoap optimizer.weight_decay=100"


def write_configs(folder, **others):
    (folder / "c/optimizer").mkdir(parents=True, exist_ok=True)
    for name, text in (CONFIGS | others).items():
        (folder / f"c/optimizer/{name}.yaml").write_text(text)


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Returns the folder of a study of 4 trials and 3 seeds, and what it printed."""
    folder = tmp_path_factory.mktemp("study")
    write_configs(folder)
    overrides = f"{STUDY} {METHODS} tune.trials=4 tune.seeds=3 hydra.sweep.dir=s"
    return folder, succeeds(overrides, folder)


def test_a_study_first_says_how_many_runs_it_makes(study):
    folder, printed = study
    assert printed.startswith("The study makes 24 runs in s: 12 trials, and 12 on new seeds.")
    assert len(list(folder.rglob("result.json"))) == 24


def test_the_best_trial_is_ranked_on_other_seeds_and_a_failed_one_is_the_worst(study):
    folder, _ = study
    runs = [RunFolder(file.parent) for file in folder.glob("s/study/*/result.json")]
    mine = [(run.read_config(), run.read_result()) for run in runs if run.read_config()["name"] == "mine"]
    trials = {config["optimizer"]["lr"]: result for config, result in mine if config["seed"] == 0}
    assert [result["status"] for _, result in sorted(trials.items())] == ["finished"] * 3 + ["failed"]
    best = min(trials, key=lambda lr: trials[lr].get("train_loss", 9) if trials[lr]["status"] == "finished" else 9)
    ranked = {(config["seed"], config["optimizer"]["lr"]): result for config, result in mine if config["seed"]}
    assert ranked.keys() == {(1, best), (2, best), (3, best)}
    ends = [result["train_loss"] for result in ranked.values()]
    row = rows_of(folder / "s/report/summary.csv")[0]
    assert float(row["mean"]) == pytest.approx(sum(ends) / 3)
    assert float(row["standard_error"]) == pytest.approx(sem(ends))


def test_one_optimizer_under_two_names_does_not_differ_and_a_worse_one_does(study):
    folder, printed = study
    verdicts = {row["method"]: row["differs"] for row in rows_of(folder / "s/report/summary.csv")}
    assert verdicts == {"mine Fragile": "", "twin Fragile": "no", "Once": "yes", "autosoap": "yes"}
    assert "no difference found (p = 1)" in printed


def test_the_best_settings_command_repeats_its_first_seed(study):
    folder, _ = study
    row = rows_of(folder / "s/report/summary.csv")[0]
    program, *words = shlex.split(row["command"])
    assert program == "sdlbfgs-train"
    succeeds(shlex.join([*words, "hydra.run.dir=again"]), folder)
    first = RunFolder(folder / "s" / row["folder"])
    assert RunFolder(folder / "again").read_result()["train_loss"] == first.read_result()["train_loss"]


def test_a_study_that_is_killed_and_then_enlarged_gives_the_same_table(study, tmp_path):
    write_configs(tmp_path)
    command = Command(f"{STUDY} {METHODS} tune.trials=2 tune.seeds=3", tmp_path)
    command.wait_for(lambda: len(list(tmp_path.glob("outputs/*/study/*/result.json"))) >= 8)
    assert command.stop(signal.SIGKILL).returncode == -signal.SIGKILL
    printed = succeeds(f"{STUDY} {METHODS} tune.trials=4 tune.seeds=3", tmp_path)
    assert printed.partition("Running the best")[0].count("finished before") >= 4
    (table,) = tmp_path.glob("outputs/*/report/table.tex")
    assert table.read_text() == (study[0] / "s/report/table.tex").read_text()


@pytest.fixture
def entrants(tmp_path):
    """Returns the entrants of a command. `space` is that of the config `odd`."""

    def plan(arguments, space="{}", target="_target_: own_optimizers.Probing"):
        write_configs(tmp_path, odd=f"{target}\nsearch: {space}\n")
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            master = compose("config", [f"hydra.searchpath=[file://{tmp_path}/c]"], return_hydra_config=True)
            planner = Planner(master, GlobalHydra.instance().config_loader())
            return entrants_of(planner.all_jobs(["sweep=study", *arguments.split()]), planner)

    return plan


def drawn(entrant, key):
    return [each["value"] for trial in entrant.trials for each in trial if each["key"] == key]


def test_each_built_in_method_has_a_space_whose_values_it_takes(entrants):
    untuned = set()
    for entrant in entrants(f"optimizer={','.join(BUILT_IN['optimizer'])}"):
        assert entrant.job.study.search is not None
        assert len(entrant.trials) in (0, 16)
        untuned |= set() if entrant.trials else {entrant.name}
        for trial in entrant.trials:
            keys = {each["key"].removeprefix("optimizer."): each["value"] for each in trial}
            assert ("delta" in keys) == (keys.get("adaptive") is False)
            section = entrant.job.values["optimizer"]
            checked("optimizer", section | {key: value for key, value in keys.items() if key in section})
    assert untuned == {"sdlbfgs_auto", "autosoap", "ssbroyden", "levenberg_marquardt", "gauss_newton", "own"}


def test_trials_cover_each_range_evenly_and_more_of_them_only_add(entrants):
    space = "{lr: {log: [1.0e-4, 1]}, phase: {uniform: [2, 10]}, schedule: {choice: [constant, cosine]}}"
    ((few,), (many,)) = (entrants(f"optimizer=odd tune.trials={count}", space) for count in (3, 8))
    assert many.trials[:3] == few.trials
    assert sorted(int(phase) for phase in drawn(many, "optimizer.phase")) == list(range(2, 10))
    assert all(
        10 ** (k / 2 - 4) <= lr <= 10 ** (k / 2 - 3.5) for k, lr in enumerate(sorted(drawn(many, "optimizer.lr")))
    )
    assert drawn(many, "schedule").count("cosine") == 4


def test_methods_that_share_a_range_draw_the_same_values_from_it(entrants):
    adamw, muon, bare = entrants("optimizer=adamw,muon,bare")
    assert drawn(adamw, "optimizer.lr") == drawn(bare, "optimizer.lr")
    for key in ("lr", "betas.0", "betas.1", "weight_decay"):
        assert drawn(adamw, f"optimizer.{key}") == drawn(muon, f"optimizer.{key}")


def test_a_space_of_few_choices_is_tried_once_and_a_count_stays_whole(entrants):
    odd, lbfgs = entrants("optimizer=odd,lbfgs", "{phase: {choice: [0, 1, 2]}}")
    assert sorted(drawn(odd, "optimizer.phase")) == [0, 1, 2]
    assert odd.remarks == ["The search space of Probing has only 3 settings."]
    assert {type(size) for size in drawn(lbfgs, "optimizer.history_size")} == {int}


def test_a_custom_optimizer_with_no_space_has_its_lr_tuned(entrants):
    (bare,) = entrants("optimizer=bare")
    assert len(set(drawn(bare, "optimizer.lr"))) == 16
    assert bare.remarks == ["Once has no search space, so only its lr is tuned, from 0.0001 to 1."]


def test_the_commands_values_are_not_searched_and_its_seeds_are_taken(entrants):
    plain, nesterov = entrants("optimizer=sgd optimizer.momentum=0.9 optimizer.nesterov=false,true seed=4,7,8")
    assert plain.name == "nesterov=False sgd"
    assert nesterov.name == "nesterov=True sgd"
    assert not drawn(plain, "optimizer.momentum")
    assert plain.job.values["seed"] == 4
    assert plain.seeds == [7, 8]


@pytest.mark.parametrize(
    ("space", "target", "message"),
    [
        ("{lr: {log: [0, 1]}}", None, "cannot hold 0 or less. Raise its lower bound"),
        ("{lr: {log: [1, 0.1]}}", None, "the lower one first"),
        ("{lr: {uniform: [a, b]}}", None, "Give two numbers"),
        ("{lr: [0.1, 1]}", None, "Write one of"),
        ("{lr: {normal: [0.1, 1]}}", None, "Write one of"),
        ("{lr: {choice: []}}", None, "Write one of"),
        ("{beta: {uniform: [0, 1]}}", None, "has no keyword 'beta'. Its keywords are: lr, phase"),
        ("{beta: {uniform: [0, 1]}}", "name: svrg\nlr: 1\ninner_steps: null", "choose from lr, inner_steps"),
        ("{schedule.beta: {uniform: [0, 1]}}", None, "key schedule.beta, which its config lacks"),
    ],
)
def test_a_space_that_cannot_work_is_refused(entrants, space, target, message):
    with pytest.raises(UserError, match=message):
        entrants("optimizer=odd", space, *filter(None, [target]))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{STUDY} optimizer=adam,sgd optimizer.search.momentum.uniform=[1,2]", "Change the search space of sgd"),
        (f"{STUDY} tune.seeds=0", "tune.seeds=0 is not valid"),
        (f"-m {SMALL} tune.trials=3", "Add sweep=study"),
    ],
)
def test_a_study_that_cannot_work_makes_no_run(tmp_path, overrides, message):
    write_configs(tmp_path)
    assert_refused(train_command(overrides, tmp_path), message)
    assert not list(tmp_path.rglob("config.yaml"))
