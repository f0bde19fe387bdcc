"""Digests of source code, by which a cache or an unfinished run notices an edit.

Neither digest has a list of files that could go out of date. One takes whatever lies in a folder,
and the other follows the imports.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path


def folder_digest(folder: Path) -> str:
    """Hash every Python file in and below the folder."""
    files = sorted(filter(Path.is_file, folder.rglob("*.py")))  # An editor's lock is a dead link.
    if not files:
        raise FileNotFoundError(f"{folder} holds no Python source to digest")
    return _digest(map(_read, files))


def import_digest(module: str, *others: str) -> str:
    """Hash loaded modules and all that they import, at any depth, but other people's packages."""
    found, pending = {module, *others}, [module, *others]
    home = _root(module)
    while pending:
        for name in _imports(pending.pop()) - found:
            if name.startswith("cellfree_") or (home != _root("numpy") and _root(name) == home):
                found.add(name)
                pending.append(name)
    return _digest(_read(_file(name)) for name in sorted(found))


def _file(module: str) -> Path:
    return Path(getattr(sys.modules[module], "__file__", None) or "")


def _root(module: str) -> Path:
    """The folder on `sys.path` from which the module came."""
    file = _file(module.partition(".")[0])
    return file.parents[1] if file.name == "__init__.py" else file.parent


@cache
def _imports(module: str) -> frozenset[str]:
    """The modules that provide its globals. An import inside a function provides none."""
    names = set()
    for node in ast.parse(_head(_read(_file(module)))).body:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            base = resolve_name(base, sys.modules[module].__package__)
            inner = (f"{base}.{alias.name}" for alias in node.names)
            names |= {name if name in sys.modules else base for name in inner}
    return frozenset(name for name in names if _file(name).suffix == ".py")


def _head(source: bytes) -> bytes:
    """Up to the first definition after the last import. The rest would take long to parse."""
    starts = [line.start() for line in re.finditer(rb"\n(import|from) ", source)]
    definition = re.compile(rb"\n(def|class) \w+[(:]|\n@").search(source, max(starts, default=0))
    return source[: definition.start()] if definition else source


@cache
def _read(file: Path) -> bytes:
    """As it was when first asked for, since a later edit does not change the code that runs."""
    return file.read_bytes().replace(b"\r\n", b"\n")


def _digest(sources: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


SIMULATOR_DIGEST = folder_digest(Path(__file__).parents[1])
"""Of all of `cellfree_gym`, as it was on import."""
