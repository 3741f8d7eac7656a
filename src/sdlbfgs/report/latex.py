"""Writes the rankings as LaTeX tables for booktabs."""

import re
import unicodedata
from typing import Any

from sdlbfgs.report.cells import Estimate, estimate_of, rounded_p, verdict_of
from sdlbfgs.report.overview import Overview
from sdlbfgs.report.ranking import Ranking

_HEAD = r"""% One table for each problem. Load \usepackage{booktabs}, and then \input this file.
% Each figure is a mean over the seeds, with its standard error. It is bold unless the method was found to differ from
% the best. p is that of a paired t-test against the best, with Holm's correction, and a difference needs p < 0.05.
"""
_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "-": "-{}",  # or two would join into a dash
}
_IN_EVERY_FONT = re.compile("[ -~²±·ßÀ-ÏÑ-ÖØ-Ýà-ïñ-öø-ýÿĆ-ďĚ-ğİ\u0131Ł-ňŐ-ťŮ-űŹ-ž]")
_GREEK = re.compile(r"GREEK SMALL LETTER (?!OMICRON|FINAL)(\w+)")


def tables(rankings: list[tuple[Ranking, list[str]]]) -> str:
    """Returns the text of table.tex, from each ranking and its cautions.

    It shows no seconds, so that a repeated study gives the same file.
    """
    return _HEAD + "\\par\\bigskip\n".join(_table(ranking, cautions) for ranking, cautions in rankings)


def overview_table(overview: Overview) -> str:
    """Returns the text of overview.tex, which has a row for each method and a column for each problem."""
    rankings = overview.rankings
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(rankings)}}}",
        r"\toprule",
        _line(["", *(as_text(ranking.title) for ranking in rankings)]),
        _line(["Method", *(as_text(ranking.label) for ranking in rankings)]),
        r"\midrule",
        *(_line([as_text(method), *map(_mean, cells)]) for method, cells in overview.rows.items()),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return _HEAD.replace("One table for each problem", "Methods by problems") + "\n".join(lines) + "\n"


def as_text(text: str) -> str:
    """Returns LaTeX that prints the text as it is."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _table(ranking: Ranking, cautions: list[str]) -> str:
    notes = [f"{row['method']}: {verdict_of(row)}." for row in ranking.rows if row["not_finished"]]
    notes += ranking.notes + cautions
    lines = [
        r"\noindent\begin{tabular}{rlrrrr}",
        r"\toprule",
        rf"\multicolumn{{6}}{{l}}{{\textit{{{as_text(ranking.title)}}}}} \\",
        rf"Rank & Method & {as_text(ranking.label)} & $p$ & Settings & Seeds \\",
        r"\midrule",
        *map(_row, ranking.rows),
        r"\bottomrule",
        *(rf"\multicolumn{{6}}{{p{{0.8\linewidth}}}}{{\footnotesize {as_text(note)}}} \\" for note in notes),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _row(row: dict[str, Any]) -> str:
    p_value = f"${rounded_p(row).removeprefix('= ')}$" if row["differs"] else "--"
    return _line([row["rank"], as_text(row["method"]), _mean(row), p_value, row["settings_tried"], row["seeds"]])


def _line(cells: list[Any]) -> str:
    guard = "{}" if str(cells[0]).startswith(("[", "*")) else ""  # or the line break before it would take that
    return guard + " & ".join(map(str, cells)) + r" \\"


def _mean(row: dict[str, Any] | None) -> str:
    """Returns a row's mean, in bold unless it was found to differ from the best."""
    formula = row and _formula(estimate_of(row))
    if not (row and formula):
        return "--"
    return rf"{{\boldmath${formula}$}}" if row["rank"] == 1 or row["differs"] == "no" else f"${formula}$"


def _formula(estimate: Estimate) -> str:
    """Returns an estimate for LaTeX's math mode."""
    digits = estimate.digits.replace("±", r"\pm")
    if not estimate.is_percent and not estimate.power:
        return digits
    suffix = r"\,\%" if estimate.is_percent else rf" \times 10^{{{estimate.power}}}"
    return f"({digits}){suffix}" if r"\pm" in digits else digits + suffix


def _character(character: str) -> str:
    """Returns the LaTeX that prints one character."""
    if character in _ESCAPES or _IN_EVERY_FONT.match(character):
        return _ESCAPES.get(character, character)
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        letter = greek[1].lower().replace("lamda", "lambda")  # Unicode spells it without the b
        return rf"$\{letter}$"
    number = f"[U+{ord(character):04X}]"
    # pdfLaTeX would stop at a character that it has no font for, so there its number stands in.
    return rf"\ifdefined\Umathcode {character}\else {number}\fi{{}}" if character.isprintable() else number
