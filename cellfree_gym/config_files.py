"""Reads a `Config` from TOML or JSON, and turns one into plain data and back."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from cellfree_gym.base.text import unique_keys
from cellfree_gym.config import Config
from cellfree_gym.files.layouts import open_layout
from cellfree_gym.files.options import Options
from cellfree_gym.files.saved import layout_from_dict, layout_to_dict
from cellfree_gym.files.source import check_version, naming, open_file, read_text
from cellfree_gym.layout import AnyLayout

MAX_CONFIG_BYTES = 2**18
_CONFIG_VERSION = 1
_MAX_DOTS_IN_A_KEY = 100


def load_config(path: str | os.PathLike[str], /, **overrides: Any) -> Config:
    """Read a TOML or JSON file of `Config` fields. Keywords take the place of the file's values.

    The file's `layout` is a path from the file's folder, a list of them, or a table of `path` and
    the options of `load_layout`.

    Raises:
        ValueError: for a file that is wrong or beyond the limits. It names the cause.
    """
    fields = read_fields(path, **overrides)
    with naming(f"{path} with {', '.join(overrides)} overridden" if overrides else Path(path)):
        return Config(**fields)


def read_fields(path: str | os.PathLike[str] | None, /, **overrides: Any) -> dict[str, Any]:
    """A file's fields, if there is one, under the overrides. Only the layout is read and checked.

    An override named `layout.OPTION` is an option of `load_layout`.
    """
    prefixed = [name for name in overrides if name.startswith("layout.")]
    options = {name.removeprefix("layout."): overrides.pop(name) for name in prefixed}
    fields: dict[str, Any] = {}
    if path is not None:
        path = Path(path)
        with naming(path), open_file(path) as file:
            fields = _parse(read_text(file, MAX_CONFIG_BYTES), path.suffix.lower())
            check_version(fields.pop("format_version", _CONFIG_VERSION), _CONFIG_VERSION)
            if fields.get("layout") is not None and "layout" not in overrides:
                source = _layout_of_file(fields["layout"], path.parent)
                fields["layout"] = _opened(source, options, fields | overrides)
                options = {}
    if overrides.get("layout") is not None:
        overrides["layout"] = _opened(overrides["layout"], options, fields | overrides)
        for size in ("num_rus", "num_ues"):
            if getattr(overrides["layout"], size) is not None:
                fields.pop(size, None)
    elif options:
        raise ValueError(f"{prefixed[0]} says how to read a layout file, but none is given")
    return {name: v for name, v in fields.items() if name != "layout" or v is not None} | overrides


def config_to_dict(config: Config) -> dict[str, Any]:
    """Every field as strict JSON data, the layout's numbers included."""
    data = {name: list(value) if isinstance(value, tuple) else value for name, value in config}
    return data | {"layout": None if config.layout is None else layout_to_dict(config.layout)}


def config_from_dict(data: object) -> Config:
    """The inverse of `config_to_dict`. It never opens a file."""
    if not isinstance(data, dict) or not all(isinstance(name, str) for name in data):
        raise ValueError("a config must be a table of fields")
    layout = data.get("layout")
    return Config(**data | {"layout": None if layout is None else layout_from_dict(layout)})


def _parse(text: str, suffix: str) -> dict[str, Any]:
    """The file's fields. Names and keywords may have any letter case, and stray spaces."""
    if not text.strip():
        raise ValueError("the file is empty")
    # Text that was copied from a web page has no-break spaces between its tokens.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda match: match[1] or " ", text)
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    try:
        fields = json.loads(text, object_pairs_hook=unique_keys) if is_json else _parse_toml(text)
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
    fields = unique_keys([(name.strip().lower(), value) for name, value in fields.items()])
    return {name: value if name == "layout" else _plain(value) for name, value in fields.items()}


def _plain(value: object) -> object:
    if isinstance(value, list):
        return tuple(word.strip().lower() if isinstance(word, str) else word for word in value)
    return value.strip().lower() if isinstance(value, str) else value


def _parse_toml(text: str) -> dict[str, Any]:
    # tomllib's time and memory grow with the square of a dotted key's length.
    for number, line in enumerate(text.split("\n"), 1):
        if line.count(".") > _MAX_DOTS_IN_A_KEY and not line.lstrip().startswith("#"):
            raise ValueError(f"line {number} has more dots than the limit of {_MAX_DOTS_IN_A_KEY}")
    return tomllib.loads(text)


def _opened(source: object, options: dict[str, Any], fields: dict[str, Any]) -> AnyLayout:
    if isinstance(source, AnyLayout) and not options:
        return source
    table = source if isinstance(source, dict) else {"path": source}
    return open_layout(table | options, tx_power_dbm=fields.get("tx_power_dbm"))


def _layout_of_file(entry: object, folder: Path) -> AnyLayout | dict[str, Any]:
    """The layout whose numbers the file holds, or a table whose paths start from `folder`."""
    if isinstance(entry, dict) and "format_version" in entry:
        return layout_from_dict(entry)
    table = entry if isinstance(entry, dict) else {"path": entry}
    table = unique_keys([(name.strip().lower(), value) for name, value in table.items()])
    Options.of({name: value for name, value in table.items() if name != "path"}, None)
    if isinstance(paths := table.get("path"), list):
        return table | {"path": [_from_folder(path, folder) for path in paths]}
    return table | {"path": _from_folder(paths, folder)}


def _from_folder(name: object, folder: Path) -> Path:
    if not isinstance(name, str):
        raise ValueError("layout must be a path, a list of paths, or a table with a path")
    # A config that was written on Windows must work elsewhere too.
    path = folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        raise ValueError(f"there is no layout {str(path)!r:.200}; its path starts from this file")
    return path
