"""Tells the user's own code from installed libraries, and digests source files."""

import hashlib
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


def is_users_module(name: str | None) -> bool:
    """Whether the module is a script, a notebook, or Python source that is not installed."""
    if name == "__main__" or name not in sys.modules:
        return True
    filename = module_file(name)
    return filename.endswith(".py") and is_users_file(filename)


def module_file(name: str) -> str:
    """The file of a loaded module, or "". It does not wake a module that loads lazily."""
    try:
        filename = object.__getattribute__(sys.modules[name], "__dict__").get("__file__")
    except (KeyError, AttributeError):
        return ""
    return filename if isinstance(filename, str) else ""


@cache
def source_digest(filename: str) -> str:
    """Of a library's Python file, as this process first saw it, whatever its line ends."""
    path = Path(filename)
    if path.suffix != ".py" or not path.is_file():
        return ""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


@cache
def simulator_digest() -> str:
    """Of the code that decides what happens in an episode."""
    package = Path(__file__).parents[1]
    parts = ("config", "drop", "links", "observation", "pathloss", "reference", "simulator")
    files = [package / f"{part}.py" for part in parts] + sorted(package.glob("kernel/*.py"))
    return hashlib.sha256("".join(source_digest(str(f)) for f in files).encode()).hexdigest()[:16]
