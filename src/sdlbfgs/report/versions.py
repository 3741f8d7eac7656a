"""Which code made the finished runs."""

from collections import Counter

from sdlbfgs.report.runs import Run, grouped


def code_parts(runs: list[Run]) -> Counter[str]:
    """The number of finished runs for each `name hash`. Under "" are those that recorded none."""
    return Counter(part.strip() for run in runs if run.status == "finished" for part in run.code_version.split(","))


def conflicts(parts: Counter[str]) -> list[str]:
    """A module that only some runs use is no conflict, but one name with two hashes is."""

    def counted(part: str) -> str:
        return f"{part or 'no recorded version'} in {parts[part]} run{'s' * (parts[part] > 1)}"

    by_name = grouped(sorted(filter(None, parts)), lambda part: part.rpartition(" ")[0])
    found = [part for versions in by_name if len(versions) > 1 for part in versions]
    return list(map(counted, found + [""] * ("" in parts and bool(by_name))))
