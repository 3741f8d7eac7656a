"""Writes the words of a command for the user, quoted so that Hydra reads them back."""

import json
import re
import sys
from pathlib import Path
from typing import Any


def program_words() -> list[str]:
    """Returns the words that started this program: `python train.py`, or else `sdlbfgs-train`."""
    return [sys.executable, sys.argv[0]] if Path(sys.argv[0]).name == "train.py" else ["sdlbfgs-train"]


def hydra_word(key: str, text: str) -> str:
    """Returns the override `key=text`, with the text in quotes if it needs them."""
    is_plain = re.fullmatch(r"[A-Za-z0-9_/.+-]+", text)
    return f"{key}={text if is_plain else hydra_quoted(text)}"


def hydra_value(value: Any) -> str:
    """Returns a plain value, a list or a dict as Hydra's command line would take it."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{hydra_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(hydra_value, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    is_plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", value)
    is_keyword = value.lower() in ("null", "true", "false", "inf", "nan")
    return value if is_plain and not is_keyword else hydra_quoted(value)


def hydra_quoted(text: str) -> str:
    """Returns the text in quotes, escaped so that Hydra's command line reads it back unchanged."""
    # Hydra takes backslashes for escapes only before a quote, the closing one included. So only those are doubled.
    escaped = re.sub(r'(\\*)("|$)', lambda match: 2 * match[1] + ('\\"' if match[2] else ""), text)
    return '"' + escaped.replace("${", "\\${") + '"'
