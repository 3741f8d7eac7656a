"""A date, with or without a time, as a number of days."""

import re
from datetime import datetime
from functools import lru_cache

ISO = "%Y-%m-%d"
FORMATS = (  # the first that suits a whole column counts
    *(ISO, "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%b %Y", "%B %Y"),
    *(
        f"{day}{year}"
        for year in ("%Y", "%y")
        for day in (
            "%m/%d/",
            "%d/%m/",
            "%d.%m.",
            "%d-%m-",
            "%m-%d-",
            "%d-%b-",
            "%d %b ",
            "%d %B ",
            "%b %d, ",
            "%B %d, ",
        )
    ),
)
_DATE_AND_TIME = re.compile(
    r"(.{6,20}?)(?:(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([AaPp])[Mm])?(?:Z| UTC| ?([-+]\d\d):?(\d\d)?)?)?"
)


def find_format(texts: list[str]) -> str | None:
    return next((form for form in FORMATS if all(parse_date(text, form) is not None for text in texts)), None)


def parse_date(text: str, form: str) -> float | None:
    """Returns the days since 1970, or None for a text that is no date. An ISO date is understood in any column."""
    if not (parts := _DATE_AND_TIME.fullmatch(text)):
        return None
    date, hours, minutes, seconds, half, zone, zone_minutes = parts.groups()
    if (day := _day(date, form)) is None and (day := _day(date, ISO)) is None:
        return None
    hour = int(hours or 0) % 12 + 12 * (half in "Pp") if half else float(hours or 0)
    if zone:
        hour -= int(zone) + int(zone[0] + (zone_minutes or "0")) / 60
    return day + (hour + int(minutes or 0) / 60 + float(seconds or 0) / 3600) / 24


@lru_cache(1 << 16)
def _day(text: str, form: str) -> int | None:
    try:
        return (datetime.strptime(text, form) - datetime(1970, 1, 1)).days
    except ValueError:
        return None
