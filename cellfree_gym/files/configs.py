"""Reads a `Config` from TOML or JSON, and turns one into plain data and back."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.files.contents import FORMAT_VERSION
from cellfree_gym.files.layouts import open_layout, stored_fields
from cellfree_gym.files.source import check_version, naming, open_file, read_text
from cellfree_gym.layout import Layout, Site

MAX_CONFIG_BYTES = 2**18
_CONFIG_VERSION = 1
_MAX_DOTS_IN_A_KEY = 100


def load_config(path: str | os.PathLike[str], /, **overrides: Any) -> Config:
    """Read a TOML or JSON file of `Config` fields. Keywords take the place of the file's values.

    The file's `layout` is a path relative to the file, or a table of `path` and `torus_side_m`.

    Raises:
        ValueError: for a file that is wrong or beyond the limits. It names the cause.
    """
    path = Path(path)
    with naming(path), open_file(path) as file:
        fields = _parse(read_text(file, MAX_CONFIG_BYTES), path.suffix.lower())
        check_version(fields.pop("format_version", _CONFIG_VERSION), _CONFIG_VERSION)
        power = (fields | overrides).get("tx_power_dbm")
        if "layout" not in overrides:
            fields["layout"] = _layout_of_file(fields.get("layout"), path.parent, power)
    if isinstance(overrides.get("layout"), str | os.PathLike):
        overrides["layout"] = open_layout(overrides["layout"], tx_power_dbm=power)
    for size in ("num_rus", "num_ues"):
        if getattr(overrides.get("layout"), size, None) is not None:
            fields.pop(size, None)
    with naming(f"{path} with {', '.join(overrides)} overridden" if overrides else path):
        return Config(**fields | overrides)


def config_to_dict(config: Config) -> dict[str, Any]:
    """Every field as strict JSON data, the layout's numbers included. No link, −inf dB, is None."""
    data = {name: getattr(config, name) for name in Config.model_fields}
    if config.layout is not None:
        data["layout"] = {
            name: np.where(np.isneginf(value), np.array(None), value).tolist()
            for name, value in stored_fields(config.layout).items()
        }
    return data


def config_from_dict(data: object) -> Config:
    """The inverse of `config_to_dict`. It never opens a file."""
    if not isinstance(data, dict) or not all(isinstance(name, str) for name in data):
        raise ValueError("a config must be a table of fields")
    layout = data.get("layout")
    return Config(**data | {"layout": None if layout is None else _embedded_layout(layout)})


def _parse(text: str, suffix: str) -> dict[str, Any]:
    """The file's fields. Names and keywords may have any letter case, and stray spaces."""
    if not text.strip():
        raise ValueError("the file is empty")
    # Text that was copied from a web page has no-break spaces between its tokens.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda match: match[1] or " ", text)
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    try:
        fields = json.loads(text, object_pairs_hook=_unique) if is_json else _parse_toml(text)
    except json.JSONDecodeError as error:
        found = text[error.pos :].partition("\n")[0][:30]
        raise ValueError(
            f"not valid JSON at {found!r} in line {error.lineno}: {error.msg}"
        ) from None
    except (ValueError, RecursionError) as error:
        hint = "; write paths with / or in 'single quotes'" if "\\" in text and not is_json else ""
        raise ValueError(f"not valid {'JSON' if is_json else 'TOML'}: {error}{hint}") from None
    if not isinstance(fields, dict):
        raise ValueError('a config must be a table of fields, such as {"num_ues": 50}')
    fields = _unique([(name.strip().lower(), value) for name, value in fields.items()])
    return {
        name: value.strip().lower() if isinstance(value, str) and name != "layout" else value
        for name, value in fields.items()
    }


def _parse_toml(text: str) -> dict[str, Any]:
    # tomllib's time and memory grow with the square of a dotted key's length.
    for number, line in enumerate(text.split("\n"), 1):
        if line.count(".") > _MAX_DOTS_IN_A_KEY and not line.lstrip().startswith("#"):
            raise ValueError(f"line {number} has more dots than the limit of {_MAX_DOTS_IN_A_KEY}")
    return tomllib.loads(text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise ValueError(f"{name[:40]!r} is given twice")
        table[name] = value
    return table


def _layout_of_file(entry: object, folder: Path, power: float | None) -> Layout | Site | None:
    if entry is None:
        return None
    if isinstance(entry, dict) and "format_version" in entry:
        return _embedded_layout(entry)
    table: dict[str, Any] = entry if isinstance(entry, dict) else {"path": entry}
    if unknown := sorted(table.keys() - {"path", "torus_side_m"}):
        raise ValueError(
            f"the layout table takes path and torus_side_m, not {unknown[0][:40]!r}; "
            "in TOML, config fields stand above [layout]"
        )
    if not isinstance(table.get("path"), str):
        raise ValueError("layout must be a path, or a table with a path")
    # A config that was written on Windows must work elsewhere too.
    path = folder / os.path.expanduser(table["path"].replace("\\", "/"))  # noqa: PTH111
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        raise ValueError(f"there is no layout {str(path)!r:.200}; its path starts from this file")
    return open_layout(path, tx_power_dbm=power, torus_side_m=table.get("torus_side_m"))


def _embedded_layout(data: object) -> Layout | Site:
    if not isinstance(data, dict):
        raise ValueError("a stored config holds its layout's numbers, never a path")
    fields = dict(data)
    check_version(fields.pop("format_version", None), FORMAT_VERSION)
    try:
        if "snr_db" not in fields:
            return Site(**fields)
        fields["snr_db"] = [[-np.inf if x is None else x for x in row] for row in fields["snr_db"]]
        return Layout(**fields)
    except (TypeError, OverflowError) as error:
        raise ValueError(f"the stored layout is damaged: {error}") from None
