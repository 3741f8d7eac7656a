"""Rankings by any metric, and the score over problems."""

import csv
import json
import math
import random
import subprocess
import sys

import pytest

from sdlbfgs.report import page
from sdlbfgs.report.cautions import code_conflicts, code_parts
from sdlbfgs.report.comparison_figure import metrics_of
from sdlbfgs.report.contents import Choice, read_contents
from sdlbfgs.report.ranking_figure import gap_curves
from sdlbfgs.report.runs import compare, find_runs
from sdlbfgs.report.scores import area, profiles_of, ratios_to_least, score_rows
from sdlbfgs.report.wandb_report import describe
from sdlbfgs.run_folder.columns import COLUMNS
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.spreadsheet import as_text


@pytest.fixture
def write(tmp_path):
    """Writes a run. A list is a column, and anything else a key of the config."""

    def write(method, problem="toy", status="finished", result=(), lr=1, **keys):
        columns = {"train_loss": [9, 1]} | {key: value for key, value in keys.items() if isinstance(value, list)}
        config = {key: value for key, value in keys.items() if key not in columns}
        config |= {"optimizer": {"name": method, "lr": lr}, "dataset": {"name": problem}, "wandb": {"project": "p"}}
        folder = RunFolder(tmp_path / f"{len(list(tmp_path.iterdir())):03}")
        folder.write_config(config)
        rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
        folder.write_rows([dict.fromkeys(COLUMNS, k) | {"test_accuracy": math.nan} | row for k, row in enumerate(rows)])
        folder.write_result({"status": status, "dataset": problem, **dict(result)})

    return write


def summary(root, *names):
    return [tuple(row[name] for name in names) for each in read_contents(root, Choice()).rankings for row in each.rows]


def scores(root):
    return [tuple(row.values()) for row in score_rows(profiles_of(read_contents(root, Choice()).rankings))]


def test_a_maximized_metric_chooses_the_setting_the_order_and_the_target(tmp_path, write):
    tune = {"metric": "val_accuracy"}
    write("a", lr=1, tune=tune, train_loss=[9, 1, 0.1], val_accuracy=[0.1, 0.5, 0.5])
    write("a", lr=2, tune=tune, train_loss=[9, 5, 3], val_accuracy=[0.1, 0.5, 0.75])
    write("b", tune=tune, train_loss=[9, 8, 7], val_accuracy=[math.nan, 0.8, 1])
    write("c", tune=tune, train_loss=[9, 1, 1], val_accuracy=[0.1, 0.2, 0.25])
    write("old", train_loss=[9, 0, 0])
    found = summary(tmp_path, "rank", "method", "setting", "value", "train_loss", "target", "sfo_to_target")
    assert found[:2] == [(1, "b", "lr=1", 1, 7, 0.75, 1), (2, "a", "lr=2", 0.75, 3, 0.75, 2)]
    assert [row[:2] for row in found[2:]] == [(3, "c"), ("", "old")]
    assert math.isnan(found[2][-1])
    (ranking,) = read_contents(tmp_path, Choice()).rankings
    assert [curve.runs[0].final("val_accuracy") for curve in gap_curves(ranking)] == [0, 0.25, 0.75]


def test_a_metric_that_no_run_has_gives_way_to_the_objective(tmp_path, write):
    write("a", tune={"metric": "test_accuracy"})
    assert summary(tmp_path, "metric", "value") == [("train_loss", 1)]


@pytest.mark.parametrize(
    ("status", "sweep", "chosen"), [("finished", "s", "lr=2"), ("diverged", "s", "lr=1"), ("finished", "other", "lr=1")]
)
def test_a_trial_on_one_seed_yields_to_the_step_that_its_sweep_repeated(tmp_path, write, status, sweep, chosen):
    write("a", lr=1, train_loss=[9, 2], sweep={"name": sweep})
    write("a", lr=2, train_loss=[9, 1], sweep={"name": "s"})
    for seed in (1, 2):
        write("a", lr=2, train_loss=[9, 3], sweep={"name": "s"}, seed=seed, status=status)
    ((setting, tried, edge),) = summary(tmp_path, "setting", "settings_tried", "at_edge")
    assert setting == chosen
    assert tried == 2
    assert edge


@pytest.mark.parametrize(
    ("runs", "names"),
    [
        ([("single", "svm", 32), ("double", "svm", 64)], ["single", "double"]),
        ([(None, "svm", 32), ("long steps", "svm", 32), (None, "svm", 64)], ["toy"]),
        ([("short", "svm", 32), ("long", "svm", 32)], ["toy"]),
        ([("only", "svm", 32)], ["toy"]),
        ([("Linear", "svm", 32), ("Deep", "cnn", 32)], ["Linear", "Deep"]),
        ([("both", "svm", 32), ("both", "cnn", 32)], ["toy model=svm", "toy model=cnn"]),
    ],
)
def test_parts_name_problems_and_tell_precisions_apart(tmp_path, write, runs, names):
    for part, model, precision in runs:
        write("a", sweep={"part": part}, model={"name": model}, trainer={"precision": precision})
    assert [ranking.title for ranking in read_contents(tmp_path, Choice()).rankings] == names


def test_another_sample_is_another_problem(tmp_path, write):
    write("a")
    write("a", evaluation_size=100)
    assert summary(tmp_path, "dataset") == [("toy evaluation_size=None",), ("toy evaluation_size=100",)]


def test_scores_equal_those_computed_by_hand(tmp_path, write):
    # The ratios 1, 2, 4, 8 and 16 or more earn 1, 3/4, 1/2, 1/4 and 0.
    for method, problem, sfo, seconds in [
        *[("a", "p", 10, 8), ("b", "p", 20, 1), ("c", "p", 1000, 4)],
        *[("a", "q", 40, 2), ("b", "q", 10, 2)],
        ("a", "r", 5, 5),
    ]:
        write(method, problem, sfo=[0, sfo], seconds=[0, seconds])
    write("c", "q", train_loss=[9, 5])  # misses the target
    write("b", "r", "diverged")  # after it met the target
    write("d", "s", "failed")  # so none reaches this one
    assert scores(tmp_path) == [
        (1, "a", 3, 3, (1 + 1 / 2 + 1) / 4, (1 / 4 + 1 + 1) / 4),
        (2, "b", 3, 2, (3 / 4 + 1) / 4, (1 + 1) / 4),
        (3, "c", 2, 1, 0, (1 / 2) / 4),
        ("", "d", 1, 0, 0, 0),
    ]


def test_methods_that_start_at_the_target_tie():
    assert ratios_to_least({"a": 0, "b": 0, "c": 3, "d": math.inf}) == {"a": 1, "b": 1, "c": math.inf, "d": math.inf}


@pytest.mark.parametrize(("status", "score"), [("finished", 1), ("diverged", 0)])
def test_one_of_two_seeds_may_miss_the_target_but_not_diverge(tmp_path, write, status, score):
    write("a")
    write("a", seed=1, status=status, train_loss=[9, 5])
    write("b")
    assert {row[1]: row[4] for row in scores(tmp_path)}["a"] == score


def test_a_miss_in_place_of_a_reach_never_raises_the_score():
    def score(problems, method):
        return area([ratios_to_least(costs)[method] for costs in problems])

    rng = random.Random(0)
    for _ in range(500):
        problems = [
            {method: rng.choice([0, math.inf, *(10 ** rng.uniform(0, 2) for _ in range(6))]) for method in "abc"}
            for _ in range(rng.randint(1, 4))
        ]
        before = score(problems, "a")
        rng.choice(problems)["a"] = math.inf
        assert 0 <= score(problems, "a") <= before <= 1


@pytest.mark.parametrize(
    ("versions", "expected"),
    [
        ([None, None], []),
        (["sdlbfgs 1+a", "sdlbfgs 1+a, signum b"], []),
        (["sdlbfgs 1+a, signum b", "sdlbfgs 1+a, signum c"], ["signum b in 1 run", "signum c in 1 run"]),
        (["sdlbfgs 1+a", None, None], ["no recorded version in 2 runs"]),
    ],
)
def test_finished_runs_from_different_code_are_noticed(tmp_path, write, versions, expected):
    write("a", status="failed")
    for version in versions:
        write("a", result={"code_version": version} if version else {})
    assert code_conflicts(code_parts(find_runs(tmp_path))) == expected


def test_the_page_and_the_files_of_several_problems(tmp_path, write, monkeypatch):
    monkeypatch.setattr(page.comparison_figure, "AXES", ())  # slow, and drawn in other tests
    keys = {"tune": {"metric": "test_error"}, "train_loss": [9, 1]}
    write(
        "=<b>", "p", test_error=[1, 0.1], result={"code_version": "sdlbfgs 1+a", "evaluated_on": "A <sample>."}, **keys
    )
    write("b", "p", test_error=[math.nan, 0.01], lr=2, result={"code_version": "sdlbfgs 1+b"}, **keys)
    write("b", "q")
    text = page.build_report(tmp_path).read_text()
    order = ("different code", "fair test", "over all 2 problems", "best on p?", "A &lt;sample&gt;.", "All runs")
    assert sorted(order, key=text.index) == list(order)
    assert "<b>" not in text
    assert "accuracy" not in text
    assert all((tmp_path / "report" / f"profile.{kind}").exists() for kind in ("png", "pdf"))
    files = {
        name: list(csv.reader((tmp_path / "report" / f"{name}.csv").read_text().splitlines()))
        for name in ("scores", "summary", "runs")
    }
    assert files["scores"] == [
        ["rank", "method", "problems", "reached", "sfo_score", "seconds_score"],
        ["1", "b", "2", "2", "1.0", "1.0"],
        ["2", "'=<b>", "1", "1", "0.5", "0.5"],
    ]
    new = ["test_loss", "val_loss", "val_accuracy", "test_error", "code_version"]
    assert files["summary"][0][19:27] == ["test_r2", "metric", "value", *new]  # released columns keep their places
    assert files["runs"][0][-9:] == ["test_r2", *new, "stage", "method", "peak_memory_mb"]
    assert files["runs"][1][-5:-3] == files["summary"][1][25:27] == ["0.01", "sdlbfgs 1+b"]


def test_figures_and_wandb_show_the_columns_that_the_runs_have(tmp_path, write):
    write("a|*b*", test_loss=[2, 1], test_error=[1, 0.1])
    expected = ["train_loss", "test_loss", "test_error", "train_sng", "test_sng"]
    assert metrics_of(compare(find_runs(tmp_path))[0]) == expected
    blocks = json.loads(describe(tmp_path, "team", None)._to_model().spec.model_dump_json(by_alias=True))["blocks"]
    (grid,) = (block["metadata"] for block in blocks if block["type"] == "panel-grid")
    assert [panel["config"]["metrics"][0] for panel in grid["panelBankSectionConfig"]["panels"]] == expected * 3
    table, _ = (block["content"] for block in blocks if block["type"] == "markdown-block")
    assert table.splitlines()[-1] == r"| 1 | a\|\*b\* | 1 | 1 | 1.000 | 1.000 |"


def test_only_formulas_are_guarded():
    texts = ["=1+1", " @x", "-1", "+", "a=b"]
    assert list(map(as_text, texts)) == ["'=1+1", "' @x", "-1", "+", "a=b"]


def test_scores_need_no_matplotlib():
    code = "import sys, sdlbfgs.report.scores; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
