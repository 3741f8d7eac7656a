"""Writes what a report says in the terminal: a study's rankings and scores, and the cautions on any ranking."""

from collections.abc import Iterator

from sdlbfgs.report.cells import estimate_of, score_text, verdict_of
from sdlbfgs.report.contents import Contents
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.scores import score_rows


def lines_for_terminal(contents: Contents) -> list[str]:
    lines = [line for ranking in contents.rankings if ranking.is_study for line in _ranking(ranking)]
    if sum(ranking.is_study for ranking in contents.rankings) > 1:
        lines += _aligned(contents.overview.texts())
        lines += _scores(contents)
    warnings = [caution for ranking in contents.rankings for caution in contents.cautions(ranking)]
    for ranking in contents.rankings:
        warnings += [f"{row['method']} on {ranking.title}: {row['note']}" for row in ranking.rows if row["note"]]
    return lines + [f"Warning: {text}" for text in dict.fromkeys(warnings)]


def _scores(contents: Contents) -> list[str]:
    costs = list(contents.profiles[0].ratios)
    stored = {name for ranking in contents.rankings for name in ranking.stored_methods}
    table = [["rank", "method", "targets reached", *(f"{cost} score" for cost in costs)]]
    for row in score_rows(contents.profiles):
        name = f"{row['method']} (stored)" if row["method"] in stored else row["method"]
        scores = [score_text(row[f"{cost}_score"]) for cost in costs]
        table.append([str(row["rank"]), name, f"{row['reached']} of {len(contents.rankings)}", *scores])
    return _aligned(table)


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in table]


def _ranking(ranking: Ranking) -> Iterator[str]:
    yield f"{ranking.title}, by the mean {ranking.metric} on new seeds:"
    estimates = [str(estimate_of(row)) for row in ranking.rows]
    name_width = max(len(row["method"]) for row in ranking.rows)
    width = max(map(len, estimates))
    for row, estimate in zip(ranking.rows, estimates, strict=True):
        edge = f". At the edge: {row['at_edge']}" if row["at_edge"] else ""
        yield f"{row['rank']:>4}  {row['method']:<{name_width}}  {estimate:<{width}}  {verdict_of(row)}{edge}"
