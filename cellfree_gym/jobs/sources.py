"""Tells the user's own code from installed libraries, and digests source files."""

import hashlib
import sys
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np

from cellfree_gym.base.digests import SIMULATOR_DIGEST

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


def is_users_module(name: str | None) -> bool:
    """Whether the module is a script, a notebook, or Python source that is not installed."""
    if name == "__main__" or name not in sys.modules:
        return True
    filename = _module_file(name)
    return filename.endswith(".py") and is_users_file(filename)


def _module_file(name: str) -> str:
    """The file of a loaded module, or "". It does not wake a module that loads lazily."""
    try:
        filename = object.__getattribute__(sys.modules[name], "__dict__").get("__file__")
    except (KeyError, AttributeError):
        return ""
    return filename if isinstance(filename, str) else ""


@cache
def library_digest(module: str) -> str:
    """Of an installed module's source, and of its neighbours', which are likely to serve it."""
    path = Path(_module_file(module))
    if path.suffix != ".py" or not path.is_file():
        return ""
    stands_alone = not (path.parent / "__init__.py").exists() or module.startswith("cellfree_gym.")
    return _digest([path] if stands_alone else sorted(path.parent.glob("*.py")))


def simulator_digest() -> str:
    """Of the code that decides what happens in an episode, as it was on import."""
    return SIMULATOR_DIGEST


def _digest(files: list[Path]) -> str:
    sources = (file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]
