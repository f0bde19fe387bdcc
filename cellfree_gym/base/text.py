"""Small helpers for text: words for messages, and JSON objects."""

from typing import Any


def printable(text: str) -> str:
    r"""Line breaks and terminal escapes become visible, as `\n` and `\x1b`."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The pairs as a dict. A repeated key, which `dict` would drop in silence, is refused."""
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise ValueError(f"{name[:40]!r} is given twice")
        table[name] = value
    return table
