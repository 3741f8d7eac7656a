import csv
import json
import math

import numpy as np
import pytest

from sdlbfgs.errors import UserError
from sdlbfgs.report.comparison_figure import median_line
from sdlbfgs.report.contents import Choice, read_contents
from sdlbfgs.report.page import build_report
from sdlbfgs.report.ranking_figure import gap_curves
from sdlbfgs.report.runs import compare, find_runs
from sdlbfgs.report.wandb_report import describe
from sdlbfgs.run_folder.columns import COLUMNS
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.run_folder.folder import RunFolder


def write_run(path, losses, status="finished", seed=0, name=None, dataset="toy", **optimizer):
    folder = RunFolder(path)
    config = {"name": name, "seed": seed, "optimizer": {"name": "sgd", **optimizer}, "dataset": {"name": dataset}}
    folder.write_config(config | {"wandb": {"project": "p", "entity": None}})
    rows = [dict.fromkeys(COLUMNS, k) | {"train_loss": loss, "sfo": 10 * k} for k, loss in enumerate(losses)]
    folder.write_rows(rows)
    folder.write_result({"status": status, "dataset": dataset.title(), "message": "why"})
    return config


def test_curves_are_labelled_by_what_differs_and_split_by_dataset(tmp_path):
    for number, options in enumerate([{"lr": 10}, {"lr": 2.0}, {"lr": 2, "seed": 1}, {"lr": 5, "dataset": "other"}]):
        write_run(tmp_path / str(number), [2, 1], momentum=0, **options)
    found = {c.title: [(curve.label, len(curve.runs)) for curve in c.curves] for c in compare(find_runs(tmp_path))}
    assert found == {"Toy": [("sgd lr=2", 2), ("sgd lr=10", 1)], "Other": [("sgd", 1)]}


def test_seeds_become_a_median_and_a_band(tmp_path):
    for seed, (losses, status) in enumerate([([9, 1, 1], "finished"), ([9, 2, 5], "finished"), ([9, 7], "diverged")]):
        write_run(tmp_path / str(seed), losses, status, seed)
    line = median_line(compare(find_runs(tmp_path))[0].curves[0], "sfo", "train_loss")
    np.testing.assert_equal([line.x, line.y, *line.band], [[0, 10, 20], [9, 2, 3], [9, 1, 1], [9, 7, 5]])
    assert line.label == "sgd (1 of 3 diverged)"


def test_the_report_ranks_runs_and_keeps_users_text_as_text(tmp_path):
    write_run(tmp_path / "a", [2, 1.5], name="<b>x</b> $\\oops{$")
    write_run(tmp_path / "b", [2, 0.5], name="=1+1")
    write_run(tmp_path / "c", [2, 1e300, math.nan], "diverged", lr=1e9)
    write_run(tmp_path / "d", [], "failed", lr=-1)
    write_run(tmp_path / "e", [2, 1])
    (tmp_path / "e" / "metrics.csv").write_text("step,sfo\nbroken")
    page = build_report(tmp_path).read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>" not in page
    assert "http" not in page.split("base64")[0]
    with (tmp_path / "report" / "runs.csv").open() as stream:
        rows = [(row["rank"], row["folder"], row["status"], row["curve"][:5]) for row in csv.DictReader(stream)]
    assert rows[:2] == [("1", "b", "finished", "'=1+1"), ("2", "a", "finished", "<b>x<")]
    assert {row[:3] for row in rows[2:]} == {("", "c", "diverged"), ("", "d", "failed"), ("", "e", "unreadable")}
    assert [len(list((tmp_path / "report").glob(pattern))) for pattern in ("*.png", "*.pdf")] == [4, 4]


def test_a_median_hides_no_seeds_points(tmp_path):
    for seed, seconds in enumerate([(0, 1, 2), (0, 50, 51), (0, 1.5, 3)]):
        write_run(tmp_path / str(seed), [9, 4, 1], seed=seed)
        folder = RunFolder(tmp_path / str(seed))
        folder.write_rows([row | {"seconds": at} for row, at in zip(folder.read_rows(), seconds, strict=True)])
    line = median_line(compare(find_runs(tmp_path))[0].curves[0], "seconds", "train_loss")
    assert set(line.x) == {0, 1, 1.5, 2, 3, 50, 51}
    assert line.y[list(line.x).index(3)] == 1


def write_seeds(root, name, ends, **optimizer):
    for seed, end in enumerate(ends):
        status = "finished" if math.isfinite(end) else "diverged"
        write_run(root / f"{name}{optimizer}{seed}", [9, end + 1, end], status, seed, name, **optimizer)


def test_the_summary_has_each_method_at_its_best_median(tmp_path):
    write_seeds(tmp_path, "a", [0.1, 5, 6], lr=1)  # the best single seed
    write_seeds(tmp_path, "a", [2, 3, 4], lr=2)
    write_seeds(tmp_path, "a", [1, math.nan, math.nan], lr=4)
    write_seeds(tmp_path, "b", [7, 7, 7], lr=1)
    write_seeds(tmp_path, "b", [1, 2, math.nan], lr=2)
    write_seeds(tmp_path, "c", [8, 8, 8], lr=1)
    page = build_report(tmp_path).read_text()
    with (tmp_path / "report" / "summary.csv").open() as stream:
        columns = ("method", "setting", "train_loss", "least", "greatest", "target", "sfo_to_target", "at_edge")
        assert [[row[name] for name in columns] for row in csv.DictReader(stream)] == [
            ["b sgd", "lr=2", "2.0", "1.0", "", "3.0", "10", "lr is the greatest tried"],
            ["a sgd", "lr=2", "3.0", "2.0", "4.0", "3.0", "20", ""],
            ["c sgd", "lr=1", "8.0", "8.0", "8.0", "3.0", "", ""],
        ]
    assert page.index("Which is best on Toy?") < page.index("At the edge") < page.index("All runs")


def test_close_methods_are_drawn_by_their_distance_from_the_lowest(tmp_path):
    write_seeds(tmp_path, "a", [0.25, 0.5])
    write_seeds(tmp_path, "b", [0.25 + 1e-6, 0.5 + 1e-6])
    (ranking,) = read_contents(tmp_path, Choice()).rankings
    ends = [[run.final("train_loss") for run in curve.runs] for curve in gap_curves(ranking)]
    np.testing.assert_allclose(ends, [[0, 0], [1e-6, 1e-6]])


def test_a_folder_without_runs_is_refused(tmp_path):
    with pytest.raises(UserError, match="no runs under"):
        build_report(tmp_path)


def test_the_wandb_report_selects_each_curves_runs(tmp_path):
    configs = [write_run(tmp_path / f"{lr}{seed}", [2, 1], seed=seed, lr=lr) for lr in (1, 2) for seed in (0, 1)]
    spec = json.loads(describe(tmp_path, "team", None)._to_model().spec.model_dump_json(by_alias=True))
    (grid,) = (block["metadata"] for block in spec["blocks"] if block["type"] == "panel-grid")
    assert [run_set["name"] for run_set in grid["runSets"]] == ["sgd lr=1", "sgd lr=2"]
    selected = json.dumps(grid["runSets"][1]["filters"])
    assert [fingerprint(config) in selected for config in configs] == [False, False, True, True]
    panels = [panel["config"] for panel in grid["panelBankSectionConfig"]["panels"]]
    assert len(panels) == 12
    assert panels[0]["xAxis"] == "sfo"
    assert panels[0]["metrics"] == ["train_loss"]
    with pytest.raises(UserError, match="--entity"):
        describe(tmp_path, None, None)


def test_the_wandb_report_counts_a_resumed_run_once(tmp_path):
    write_run(tmp_path / "r", [2, 1])
    for name in ("offline-run-20260101_120000-zzfirst", "run-20260102_090000-aasecond"):
        (tmp_path / "r/wandb" / name).mkdir(parents=True)
    sent = describe(tmp_path, "team", None)._to_model().spec.model_dump_json(by_alias=True)
    assert "aasecond" in sent
    assert "zzfirst" not in sent
