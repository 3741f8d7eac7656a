import csv
import json
import math

import numpy as np
import pytest

from sdlbfgs.errors import UserError
from sdlbfgs.report.comparison_figure import median_line
from sdlbfgs.report.page import build_report
from sdlbfgs.report.runs import compare, find_runs
from sdlbfgs.report.wandb_report import describe
from sdlbfgs.run_folder import COLUMNS, RunFolder, fingerprint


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
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "<b>" not in page and "http" not in page.split("base64")[0]
    with (tmp_path / "report" / "runs.csv").open() as stream:
        rows = [(row["rank"], row["folder"], row["status"], row["curve"][:5]) for row in csv.DictReader(stream)]
    assert rows[:2] == [("1", "b", "finished", "'=1+1"), ("2", "a", "finished", "<b>x<")]
    assert {row[:3] for row in rows[2:]} == {("", "c", "diverged"), ("", "d", "failed"), ("", "e", "unreadable")}
    assert [len(list((tmp_path / "report").glob(pattern))) for pattern in ("*.png", "*.pdf")] == [3, 3]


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
    assert len(panels) == 12 and (panels[0]["xAxis"], panels[0]["metrics"]) == ("sfo", ["train_loss"])
    with pytest.raises(UserError, match="--entity"):
        describe(tmp_path, None, None)
