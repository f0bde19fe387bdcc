"""JSON files that name their format and its version. Reading one never runs code."""

import json
from pathlib import Path
from typing import Any

from cellfree_gym.base.atomic import atomic_write

MAX_BYTES = 256 * 2**20


class NewerFormatError(ValueError):
    """A file from a later release."""


def write_document(path: Path, kind: str, content: dict[str, Any], version: int = 1) -> None:
    """Write strict ASCII JSON, one line for each top-level key."""
    document = {"format": kind, "version": version, **content}
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    data = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    _check_size(path, len(data))
    with atomic_write(path) as file:
        file.write(data)


def read_document(path: Path, kind: str, newest: int = 1) -> dict[str, Any]:
    """The content of a file of this kind, without its format and version."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    _check_size(path, size)
    try:
        document = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or UTF-32") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.pop("format", None) != kind:
        raise ValueError(f'{path} does not say "format": "{kind}"')
    version = document.pop("version", None)
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} has no valid format version")
    if version > newest:
        raise NewerFormatError(
            f"{path} has format version {version}, but this release reads up to {newest}: "
            "upgrade cellfree-gym"
        )
    return document


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} takes {size / 2**20:,.0f} MiB, but the limit is {MAX_BYTES // 2**20} MiB"
        )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r:.60} appears twice")
        content[key] = value
    return content
