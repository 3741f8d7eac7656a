"""Reads a date, with or without a time, as a number of days."""

import re
from datetime import datetime
from functools import lru_cache

ISO = "%Y-%m-%d"
_BEFORE_THE_YEAR = (
    *("%m/%d/", "%d/%m/", "%d.%m.", "%d-%m-", "%m-%d-"),
    *("%d-%b-", "%d %b ", "%d %B ", "%b %d, ", "%B %d, "),
)
FORMATS = (  # the first that suits a whole column counts
    *(ISO, "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%b %Y", "%B %Y"),
    *(f"{start}%Y" for start in _BEFORE_THE_YEAR),
    *(f"{start}%y" for start in _BEFORE_THE_YEAR),
)
_DATE_AND_TIME = re.compile(
    r"(.{6,20}?)(?:(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([AaPp])[Mm])?(?:Z| UTC| ?([-+]\d\d):?(\d\d)?)?)?"
)


def find_format(texts: list[str]) -> str | None:
    """Returns the first format in which all these texts are dates, or None."""
    return next((form for form in FORMATS if all(parse_date(text, form) is not None for text in texts)), None)


def parse_date(text: str, form: str) -> float | None:
    """Returns the days since 1970, or None for a text that is no date. An ISO date is understood in any column."""
    parts = _DATE_AND_TIME.fullmatch(text)
    if not parts:
        return None
    date, hours, minutes, seconds, am_or_pm, zone, zone_minutes = parts.groups()
    day = _day(date, form)
    if day is None:
        day = _day(date, ISO)
    if day is None:
        return None
    hour = float(hours or 0)
    if am_or_pm:
        hour = hour % 12 + (12 if am_or_pm in "Pp" else 0)
    if zone:
        hour -= int(zone) + int(zone[0] + (zone_minutes or "0")) / 60
    return day + (hour + int(minutes or 0) / 60 + float(seconds or 0) / 3600) / 24


@lru_cache(1 << 16)
def _day(text: str, form: str) -> int | None:
    try:
        return (datetime.strptime(text, form) - datetime(1970, 1, 1)).days
    except ValueError:
        return None
