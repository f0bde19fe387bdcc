"""A digest of all that an object pickles to, and of its code, which is the same in every process.

A plain pickle will not do. It names importable code without its content, and it holds things that
differ between processes: line numbers, addresses, the order of a set, which strings are shared.
"""

import dis
import hashlib
import io
import os
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
import pydantic

from cellfree_gym.jobs.payload import is_users_module, source_file

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def fingerprint(*things: object, generators: bool = True) -> str:
    """A digest of the things' data and code.

    The user's own code counts by its instructions and the globals that it reads, a library's by
    its source files, and a `Path` by the content of its file. Without `generators`, the states of
    random generators are left out.
    """
    digest = hashlib.sha256()
    _Digester(SimpleNamespace(write=digest.update), generators).dump(things)
    return digest.hexdigest()[:32]


class _Digester(pickle.Pickler):
    """Writes each object as its content. Nothing ever loads the result."""

    def __init__(self, file: Any, generators: bool) -> None:
        super().__init__(file, protocol=4)
        self._ignored = () if generators else _GENERATORS
        self._strings: dict[str, str] = {}

    def persistent_id(self, thing: Any) -> Any:
        if type(thing) is str or isinstance(thing, np.dtype):
            return self._strings.setdefault(str(thing), str(thing))
        return sorted(thing, key=ascii) if type(thing) in (set, frozenset) else None

    def reducer_override(self, thing: Any) -> Any:
        if thing is list:
            return NotImplemented
        # As a state, which pickle writes after it has noted the object, so that cycles end.
        return list, (), [None if isinstance(thing, self._ignored) else _content(thing)]


def _content(thing: Any) -> Any:
    kind, torch = type(thing), sys.modules.get("torch")
    if isinstance(thing, FunctionType):
        return _function(thing)
    if isinstance(thing, type):
        code = _members(thing) if is_users_module(thing.__module__) else _library(thing.__module__)
        return [thing.__qualname__, thing.__bases__, code]
    if isinstance(thing, ModuleType):
        name = thing.__name__
        is_bare_folder = source_file(name) is None and "__path__" in vars(thing)
        return _members(thing) if is_users_module(name) or is_bare_folder else _library(name)
    if isinstance(thing, CodeType):
        return [[step.opname, step.argval] for step in dis.get_instructions(thing)]
    if kind.__name__ in ("_lru_cache_wrapper", "CPUDispatcher"):  # Cached and compiled functions.
        return thing.__wrapped__
    if issubclass(kind, pydantic.BaseModel):  # Whether a default was spelt out does not count.
        return [kind, thing.__dict__, thing.__pydantic_extra__, thing.__pydantic_private__]
    if isinstance(thing, Path) and os.path.isfile(thing):  # noqa: PTH113 (it never raises)
        with suppress(OSError), thing.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    if torch and isinstance(thing, torch.Tensor):
        torch.save(thing.detach().cpu(), saved := io.BytesIO())
        return saved.getvalue()
    if torch and isinstance(thing, torch.jit.ScriptModule):  # Its state lies outside Python.
        return [getattr(thing, "code", None), dict(thing.state_dict())]
    try:
        reducer = cloudpickle.Pickler.dispatch_table.get(kind)
        recipe = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:  # A lock, a session or the like.
        return [kind, getattr(thing, "__dict__", None)]
    return [kind, [list(part) if isinstance(part, Iterator) else part for part in recipe]]


def _function(function: FunctionType) -> list[Any]:
    scope, code = function.__globals__, function.__code__
    held = [function.__defaults__, function.__kwdefaults__, function.__closure__]
    if not is_users_module(module := scope.get("__name__", "")):
        return [_library(module), function.__qualname__, held]
    return [code, {name: scope.get(name) for name in _global_names(code)}, held, vars(function)]


def _members(thing: type | ModuleType) -> dict[str, Any]:
    """Its attributes, but for the data under double underscores, such as the file's name."""
    # From Python 3.14, annotations are a function that holds the whole class, line number and all.
    members = sorted(item for item in vars(thing).items() if not item[0].startswith("__annotate"))
    return {k: v for k, v in members if not k.startswith("__") or type(v) is FunctionType}


def _global_names(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _global_names(step.argval)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not step.argval.startswith("__"):
            yield step.argval


@cache
def _library(module: str) -> str:
    """An installed module's name, and a digest of the source of the whole package around it."""
    file = Path(source_file(module) or "")
    packages = [folder for folder in file.parents[: module.count(".") + 1] if _is_package(folder)]
    return f"{module} {_source(packages[-1] if packages else file) if file.name else ''}"


def _is_package(folder: Path) -> bool:
    return (folder / "__init__.py").exists()


@cache
def _source(path: Path) -> str:
    """A digest of a file, or of every Python file in and below a folder."""
    files = sorted(filter(Path.is_file, path.rglob("*.py"))) if path.is_dir() else [path]
    return fingerprint(*files)
