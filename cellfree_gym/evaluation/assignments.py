"""Reads the NAME=VALUE pairs of a command line."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_assignments(pairs: Iterable[str], usage: str) -> dict[str, Any]:
    """Values become numbers, True, False or None where they read as such. The last one wins."""
    values = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise ValueError(f"cannot read {pair!r}: {usage}")
        values[name] = _value(text)
    return values


def _value(text: str) -> object:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _WORDS.get(text.lower(), text)
