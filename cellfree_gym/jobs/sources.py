"""Tells the user's own code from installed libraries."""

import sys
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np

_OURS = {"cellfree_gym", "cellfree_baselines", "cellfree_agents"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_BESIDE_NUMPY = Path(np.__file__).parents[1]  # `pip install --target` takes any folder.


@cache
def is_users_file(filename: str) -> bool:
    """Whether code from this file is neither Python's, nor an installed package's, nor ours."""
    path = Path(filename)
    return not (
        filename.startswith("<frozen")
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or _BESIDE_NUMPY in path.parents[1:]
        or _LIBRARY_FOLDERS.intersection(path.parts)
        or any(p.name in _OURS and (p / "py.typed").exists() for p in path.parents)
    )


def is_users_module(name: str) -> bool:
    """Whether the module is a script, a notebook, or Python source that is not installed."""
    if name == "__main__" or name not in sys.modules:
        return True
    filename = source_file(name)
    return filename is not None and is_users_file(filename)


def source_file(name: str) -> str | None:
    """The .py file of a loaded module. It does not wake a module that loads lazily."""
    try:
        filename = object.__getattribute__(sys.modules[name], "__dict__").get("__file__")
    except (KeyError, AttributeError):
        return None
    return filename if isinstance(filename, str) and filename.endswith(".py") else None
