"""A method that is ranked among stored results stands where it would if all had run together."""

import shutil

import pandas as pd
import pytest
from running import assert_refused, succeeds, train_command

SWEEP = """
name: little
study: true
common: dataset.density=0.2 dataset.train_size=300 dataset.test_size=50 evaluations=5 tune.trials=2 tune.seeds=2
problems:
  few: {title: Few features, with: dataset.features=10 budget.passes=3}
  many: {title: Many features, with: dataset.features=40 budget.passes=4 dataset.val_fraction=0.2 tune.metric=val_loss}
parts:
  - runs: [optimizer=sgd, optimizer=adam]
  - {untuned: true, runs: [optimizer=sdlbfgs name=default]}
"""
COMMAND = "--config-dir c -m sweep=little wandb.mode=disabled"
SUBMIT = f"{COMMAND} optimizer=adam sweep.stored=others.jsonl"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "c/sweep").mkdir(parents=True)
    (folder / "c/sweep/little.yaml").write_text(SWEEP)
    succeeds(f"{COMMAND} hydra.sweep.dir=all", folder)
    lines = (folder / "all/report/results.jsonl").read_text().splitlines(keepends=True)
    (folder / "others.jsonl").write_text("".join(line for line in lines if '"method":"adam"' not in line))
    return folder


@pytest.fixture
def home(whole, tmp_path):
    shutil.copytree(whole / "c", tmp_path / "c")
    shutil.copy(whole / "others.jsonl", tmp_path)
    return tmp_path


def table(folder, name):
    return pd.read_csv(folder / "report" / name)


def test_only_the_method_runs_and_it_gets_the_rank_of_the_whole_study(whole, home):
    printed = succeeds(f"{SUBMIT} hydra.sweep.dir=s", home, pictures=True)
    assert sorted(run.name.partition("-")[0] for run in home.glob("s/little/*")) == ["adam"] * 8
    ours, theirs = (
        table(folder, "summary.csv").set_index(["dataset", "method"]) for folder in (home / "s", whole / "all")
    )
    kept = ["rank", "setting", "mean", "standard_error", "settings_tried"]
    pd.testing.assert_frame_equal(ours[kept].sort_index(), theirs[kept].sort_index(), atol=1e-6)
    succeeds("all --methods sgd,sdlbfgs", whole, name="report")  # the stored methods alone set the targets
    others = table(whole / "all", "summary.csv").set_index(["dataset", "method"])[["target", "sfo_to_target"]]
    pd.testing.assert_frame_equal(ours.loc[others.index, others.columns], others, check_dtype=False)
    assert table(home / "s", "scores.csv")["seconds_score"].isna().all()
    assert table(home / "s", "summary.csv").query("method != 'adam'")["seconds"].isna().all()
    assert set(table(home / "s", "runs.csv")["method"]) == {"adam"}
    assert "sgd (stored)" in printed
    assert "Warning" not in printed
    assert (home / "s/report/profile.png").read_bytes().startswith(b"\x89PNG")

    succeeds("s --methods adam,sgd --label sgd=Plain", home, name="report")
    assert set(table(home / "s", "scores.csv")["method"]) == {"adam", "Plain"}


def test_a_method_that_runs_here_takes_the_place_of_its_stored_results(home):
    printed = succeeds(f"{SUBMIT} optimizer=sgd tune.trials=1 sweep.problem=few hydra.sweep.dir=s", home)
    summary = table(home / "s", "summary.csv").set_index("method")
    assert summary["settings_tried"].to_dict() == {"sgd": 1, "default sdlbfgs": 1}
    assert "Warning" not in printed
    printed = succeeds(f"{SUBMIT} tune.trials=1 sweep.problem=few hydra.sweep.dir=t", home)
    assert "unequal numbers of trials" in printed


@pytest.mark.parametrize(
    "change",
    ["sweep.scale=2", "model.l2=0.01", "dataset.train_size=200", "evaluations=2", "seed=5", "tune.metric=train_sng"],
)
def test_results_of_another_problem_are_never_mixed_in(home, change):
    (home / "s").mkdir()
    shutil.copy(home / "others.jsonl", home / "s/stored.jsonl")  # as an earlier command left it
    printed = succeeds(f"{SUBMIT} {change} sweep.problem=few tune.trials=1 tune.seeds=1 hydra.sweep.dir=s", home)
    assert "So they are not used" in printed
    assert table(home / "s", "summary.csv")["method"].tolist() == ["adam"]


def test_a_problem_that_has_changed_is_left_out_of_the_score(home):
    (home / "c/sweep/little.yaml").write_text(SWEEP.replace("features=40", "features=41"))
    printed = succeeds(f"{SUBMIT} hydra.sweep.dir=s", home)
    assert "data on Many features. That is left out." in printed
    assert table(home / "s", "summary.csv")["dataset"].nunique() == 1
    succeeds(f"{COMMAND} sweep.problem=many hydra.sweep.dir=s", home)
    assert "Warning" not in succeeds(f"{SUBMIT} hydra.sweep.dir=s", home)
    assert table(home / "s", "scores.csv")["problems"].tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("text", "cause"), [(None, "Cannot read"), ('{"problem": 1', "is damaged"), ("a,b\n", "no table")]
)
def test_a_bad_table_is_refused_before_any_run(home, text, cause):
    if text:
        (home / "bad.jsonl").write_text(text)
    assert_refused(train_command(f"{COMMAND} optimizer=adam sweep.stored=bad.jsonl hydra.sweep.dir=s", home), cause)
    assert not list(home.rglob("result.json"))


def test_null_leaves_a_key_out_of_the_search(home):
    succeeds(f"{SUBMIT} optimizer=sgd optimizer.search.momentum=null sweep.problem=few hydra.sweep.dir=s", home)
    runs = table(home / "s", "runs.csv")
    assert len(runs) == 4
    assert {"optimizer.lr", "optimizer.momentum"} & set(runs) == {"optimizer.lr"}
