"""The report of a study, and the cautions on any ranking that is less fair than it looks."""

import csv
import itertools
import json
import math
import re
import shutil
import subprocess

import pytest

from sdlbfgs import UserError
from sdlbfgs.report import latex, panels
from sdlbfgs.report.contents import Choice, read_contents
from sdlbfgs.report.page import build_report
from sdlbfgs.report.tuning_figures import expected_best
from sdlbfgs.report.wandb_report import describe
from sdlbfgs.run_folder.columns import COLUMNS
from sdlbfgs.run_folder.folder import NO_MATRIX, RunFolder

ODD_NAMES = [
    "a_b & 50% #1 {x} $y$",
    "\\input{nothing} ~^<|>",
    '[1] "q" -- `r',
    "μP β é ž 优化 ĆćĈĉĊċČčĎďĚěĜĝĞğİıŁłŃńŅņŇňŐőŒœŔŕŖŗŘřŚśŜŝŞşŠšŢţŤťŮůŰűŹźŻżŽž ą þ",
]


@pytest.fixture
def write(tmp_path):
    """Writes a run, whose objective falls from 9 to `end`. Other keywords are sections of its config."""
    numbers = itertools.count()

    def write(method, end, seed=0, lr=0.1, stage=None, result=(), last=(), problem="toy", **sections):
        searched = [{"key": "optimizer.lr", "log": [1e-3, 10], "value": lr}] if stage and lr else []
        config = {"seed": seed, "dataset": {"name": problem}, "wandb": {"project": "p"}} | sections
        config["optimizer"] = {"name": method, "lr": lr} | sections.get("optimizer", {})
        config["tune"] = {"stage": stage, "searched": searched} | sections.get("tune", {})
        folder = RunFolder(tmp_path / f"{next(numbers):03}")
        folder.write_config(config)
        first = dict.fromkeys([*COLUMNS, *dict(last)], 0) | {"train_loss": 9}
        folder.write_rows([first, dict.fromkeys(COLUMNS, 10) | {"train_loss": end} | dict(last)])
        status = "finished" if math.isfinite(end) else "diverged"
        folder.write_result({"status": status, "dataset": problem, **dict(result)})

    return write


@pytest.fixture
def study(write):
    """Writes a method's trials, as a dict from lr to its end, and the ranked runs of one lr."""

    def study(method, trials, lr, ends, **keys):
        for each, end in trials.items():
            write(method, end, lr=each, stage="trial", **keys)
        for seed, end in enumerate(ends, start=1):
            write(method, end, seed, lr, "ranked", **keys)

    return study


@pytest.fixture
def drawn(monkeypatch):
    """Returns the figures that a report makes, and spares it the time of saving them."""
    figures = []
    monkeypatch.setattr(panels, "_saved", lambda figure, kind: figures.append(figure) or b"" if kind == "png" else b"")
    return figures


def summary(root, *names, **choice):
    rankings = read_contents(root, Choice(**choice)).rankings
    return [tuple(row[name] for name in names) for ranking in rankings for row in ranking.rows]


def test_only_the_best_trials_new_seeds_are_ranked_by_their_mean(tmp_path, study):
    study("lucky", {0.01: 0.1, 0.1: 5, 1: 6}, 0.01, [1, 1, 7])
    study("lucky", {}, 0.1, [0.5, 0.5, 0.5])  # the best when there were fewer trials
    study("steady", {0.01: 3, 0.1: 2, 1: 4}, 0.1, [2, 2, 2])
    study("shaky", {0.01: 3, 0.1: 2, 1: 4}, 0.1, [1, 1, math.nan])
    study("hopeless", dict.fromkeys([0.01, 0.1, 1], math.nan), None, [])
    found = summary(tmp_path, "rank", "method", "setting", "seeds", "settings_tried", "note")
    assert found == [
        (1, "steady", "lr=0.1", 3, 3, ""),
        (2, "lucky", "lr=0.01", 3, 3, ""),
        (3, "shaky", "lr=0.1", 3, 3, ""),
        ("", "hopeless", "", 0, 3, "All its trials diverged or failed."),
    ]
    assert summary(tmp_path, "mean")[:2] == [(2,), (3,)]


@pytest.mark.parametrize(
    ("trials", "edge"),
    [
        ({0.01: 2, 0.1: 1, 1: 2}, ""),
        ({0.01: 2, 0.1: 2, 1: 1}, "lr is the greatest tried"),
        ({0.001: 2, 0.002: 1, 1: 2}, "lr is near the lower end of its range"),
    ],
)
def test_a_best_value_at_the_edge_is_flagged(tmp_path, study, trials, edge):
    study("a", trials, min(trials, key=trials.get), [1])
    assert summary(tmp_path, "at_edge") == [(edge,)]


def test_a_diverged_trial_counts_as_the_untrained_model_in_the_cost_of_tuning(tmp_path, study):
    study("a", {0.01: 3, 0.1: 0, 1: math.nan}, 0.1, [1])
    (ranking,) = read_contents(tmp_path, Choice()).rankings
    assert expected_best(ranking.trials, "train_loss") == pytest.approx([(3 + 0 + 9) / 3, (0 + 3 + 0) / 3, 0])


def test_a_method_keeps_its_colour_and_trials_stay_out_of_the_curves(tmp_path, study, drawn):
    for problem, ends in (("p", (1, 2, 3)), ("q", (3, 2, 1))):
        study("a", {0.01: 7, 0.1: 5}, 0.1, [ends[0]] * 2, problem=problem)
        study("b", {0.01: 7, 0.1: 5}, 0.1, [ends[1]] * 2, problem=problem)
        study("c", {}, None, [ends[2]] * 2, problem=problem)
    build_report(tmp_path)
    build_report(tmp_path, Choice(methods=("b", "c")))
    colours = {
        (text.get_text().removesuffix(" (untuned)"), line.get_color())
        for figure in drawn
        for text, line in zip(figure.legends[0].texts, figure.legends[0].get_lines(), strict=True)
    }
    assert sorted(name for name, _ in colours) == ["a", "b", "c"]
    assert len({colour for _, colour in colours}) == 3
    curves = [figure.axes[0] for figure in drawn if figure.axes[0].get_xlabel() == "SFO calls"]
    assert {line.get_ydata()[-1] for axes in curves for line in axes.get_lines()} == {1, 2, 3}
    costs = next(figure.axes[0] for figure in drawn if figure.axes[0].get_xlabel() == "Trials")
    assert [list(line.get_ydata()) for line in costs.get_lines() if len(line.get_xdata()) > 1] == [
        [6, 5],
        [6, 5],
        [3, 3],
    ]


def test_another_metric_ranks_the_settings_that_the_trials_chose(tmp_path, write):
    for method, accuracy in (("a", 0.5), ("b", 0.75)):
        write(method, 1, lr=0.1, stage="trial", last={"test_accuracy": 0})
        write(method, 2, lr=1, stage="trial", last={"test_accuracy": 1})
        write(method, accuracy, 1, 0.1, "ranked", last={"test_accuracy": accuracy, "val/f1": accuracy})
    assert summary(tmp_path, "method") == [("a",), ("b",)]
    found = summary(tmp_path, "method", "setting", "mean", metric="test_accuracy")
    assert found == [("b", "lr=0.1", 0.75), ("a", "lr=0.1", 0.5)]
    assert summary(tmp_path, "method", metric="val/f1", mode="max") == [("b",), ("a",)]
    assert summary(tmp_path, "rank", "method", methods=("b",)) == [(1, "b")]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (Choice(methods=("a", "c")), "no method 'c' .* Choose from a, b"),
        (Choice(metric="loss"), "no metric 'loss'. Choose from .*train_loss"),
        (Choice(metric="val/f1"), "Add --mode min or --mode max"),
    ],
)
def test_an_unknown_method_or_metric_is_refused(tmp_path, write, choice, message):
    write("a", 1, last={"val/f1": 1})
    write("b", 1)
    with pytest.raises(UserError, match=message):
        build_report(tmp_path, choice)
    assert not (tmp_path / "report").exists()


SHORT, LONG = ({"budget": {"passes": passes}} for passes in (1, 5))
OLD, NEW = ({"result": {"data_version": f"files {digest}"}} for digest in "ab")


@pytest.mark.parametrize(
    ("runs", "problems", "words"),
    [
        ([("a", SHORT), ("b", SHORT)], 1, None),
        ([("a", SHORT), ("b", LONG)], 1, "different budgets: budget.passes=1 for a; budget.passes=5 for b"),
        ([("a", SHORT), ("a", LONG), ("b", SHORT)], 2, "different budgets, so each is ranked apart"),
        ([("a", OLD), ("b", NEW | {"seed": 1})], 2, "changed between runs"),
        ([("a", OLD), ("b", {})], 1, None),
        ([(name, {"result": {"data_version": f"examples {name}"}}) for name in "ab"], 1, "data changed"),
        ([("a", {"result": {"data_version": f"examples {seed}"}, "seed": seed}) for seed in (0, 1)], 1, None),
        (
            [(name, {"budget": {"steps": 10}, "last": {"sfo": sfo}}) for name, sfo in (("a", 10), ("b", 30))],
            1,
            "10 to 30",
        ),
        (
            [("a", {"stage": "trial"}), ("a", {"stage": "trial", "lr": 1}), ("b", {"stage": "trial"})],
            1,
            "2 for a; 1 for b",
        ),
        ([("a", {"stage": "ranked"}), ("b", {"stage": "ranked", "seed": 1})], 1, "different seeds"),
        ([("a", {"stage": "ranked"}), ("b", {})], 1, "did not tune b"),
        ([("muon", {"result": {"message": f"The budget is spent. {NO_MATRIX}"}})], 1, "no hidden matrix"),
    ],
)
def test_an_unfair_ranking_gets_a_word_everywhere(tmp_path, write, drawn, capsys, runs, problems, words):
    for method, keys in runs:
        write(method, 1, **keys)
    page = build_report(tmp_path).read_text()
    printed = capsys.readouterr().out
    assert page.count("Which is best on") == problems
    if words is None:
        assert not printed
        assert 'class="warning"' not in page
    else:
        assert words in printed
        assert words in page
        assert latex.as_text(words) in (tmp_path / "report/table.tex").read_text()


def test_a_metric_has_one_value_in_a_row(tmp_path, write, drawn):
    for seed, (end, loss) in enumerate([(1, 1), (1, 2), (math.nan, 3)]):
        write("a", end, seed, last={"val_loss": loss}, tune={"metric": "val_loss"})
    build_report(tmp_path)
    (row,) = csv.DictReader((tmp_path / "report/summary.csv").read_text().splitlines())
    assert row["value"] == row["val_loss"] == "2.0"


def test_the_best_setting_has_the_keys_that_were_not_varied_too(tmp_path, write):
    write("sgd", 1, optimizer={"momentum": 0.9}, schedule={"name": "power", "beta": 0.5}, batch_size=10)
    write("lbfgs", 2, optimizer={"history_size": 5}, schedule={"name": "constant"}, batch_size=20)
    assert summary(tmp_path, "setting") == [
        ("lr=0.1 momentum=0.9 schedule=power schedule.beta=0.5 batch_size=10",),
        ("lr=0.1 history_size=5",),
    ]


def test_a_report_removes_its_own_stale_figures_and_no_others(tmp_path, study, drawn):
    study("a", {0.1: 1}, 0.1, [1], problem="p")
    study("b", {0.1: 1}, 0.1, [1], problem="q")
    build_report(tmp_path)
    (tmp_path / "report/best-01-mine.png").touch()
    page = build_report(tmp_path, Choice(methods=("b",))).read_text()
    linked = set(re.findall(r'href="([^#"]+)"', page))
    assert {file.name for file in (tmp_path / "report").iterdir()} == linked | {
        "index.html",
        "overview.csv",
        "overview.tex",
        "scores.csv",
        "best-01-mine.png",
    }


def test_the_wandb_report_has_the_same_ranking_and_its_trials_apart(tmp_path, study):
    study("a", {0.01: 7, 0.1: 5}, 0.1, [3, 3.1, 3.2])
    study("b", {0.01: 7, 0.1: 5}, 0.1, [1, 1.1, 1.2])
    blocks = json.loads(describe(tmp_path, "team", None)._to_model().spec.model_dump_json(by_alias=True))["blocks"]
    _, ranking = (block["content"] for block in blocks if block["type"] == "markdown-block")
    assert [line.split(" | ")[1:4] for line in ranking.splitlines()[2:]] == [
        ["b", "1.100 ± 0.058", "best"],
        ["a", "3.100 ± 0.058", "differs (p = 0.0011)"],
    ]
    grids = [block["metadata"] for block in blocks if block["type"] == "panel-grid"]
    assert [[each["name"] for each in grid["runSets"]] for grid in grids] == [["b", "a"], ["b, trials"], ["a, trials"]]


def test_a_name_has_no_command_in_the_table():
    assert latex.as_text("\\input{x} 5% a_b β") == r"\textbackslash{}input\{x\} 5\% a\_b $\beta$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with booktabs")
def test_the_table_compiles_whatever_the_names(tmp_path, study, drawn):
    for number, name in enumerate(ODD_NAMES):
        study(name, {0.1: 1}, 0.1, [1e-5 * (number + 1), 2e-5, math.nan if number == 3 else 3e-5], problem=name[:9])
    build_report(tmp_path)
    text = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{report/table}\end{document}"
    (tmp_path / "paper.tex").write_text(text)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout
