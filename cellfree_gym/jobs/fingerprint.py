"""A digest of an object's state and code that is the same in every process.

Pickles will not do: they name importable code without its content, and their bytes depend on the
order of sets and on which strings happen to be shared.
"""

import dis
import functools
import hashlib
import inspect
import io
import logging
import random
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import pydantic

from cellfree_gym.jobs.sources import is_users_module, library_digest

_MAX_DEPTH = 100
_PLAIN = (type(None), bool, int, float, complex, str, range, type(...))
_STREAMS = (logging.Logger, io.IOBase)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# What Python adds to a class or caches on it, and what does not change its behaviour.
_CLASS_NOISE = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "_abc_impl"),
    *("__dataclass_fields__", "__dataclass_params__", "__static_attributes__"),
}


def fingerprint(*things: object, generators: bool = True) -> str:
    """Covers attributes, arrays, network weights and the content of files held as a `Path`.

    The user's own functions and classes count by their instructions and the globals that they
    read, so comments and other parts of a script don't. A library's count by their source files.
    Without `generators`, the states of random generators are left out.
    """
    return _Walk(generators).digest(things)[:32]


class _Walk:
    def __init__(self, generators: bool) -> None:
        self._ignored = _STREAMS if generators else _STREAMS + _GENERATORS
        # Holding each object keeps its id from being given to another.
        self._known: dict[int, tuple[object, str]] = {}
        self._depth = 0

    def digest(self, thing: Any) -> str:
        if type(thing) in _PLAIN:
            return ascii(thing)
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, "cycle"
            self._depth += 1
            parts = self._parts(thing) if self._depth <= _MAX_DEPTH else ()
            text = "\0".join([type(thing).__name__, *map(self.digest, parts)])
            self._depth -= 1
            self._known[id(thing)] = thing, hashlib.sha256(text.encode()).hexdigest()
        return self._known[id(thing)][1]

    def _parts(self, thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return thing
        if type(thing) in (dict, MappingProxyType):
            return thing.items()
        if isinstance(thing, set | frozenset):
            return sorted(map(fingerprint, thing))
        if isinstance(thing, bytes | bytearray):
            return [hashlib.sha256(thing).hexdigest()]
        if isinstance(thing, np.ndarray | np.generic):
            content = thing.tolist() if thing.dtype.hasobject else thing.tobytes()
            return [str(thing.dtype), thing.shape, content]
        if isinstance(thing, Path):
            return _file_parts(thing)
        if isinstance(thing, self._ignored):
            return []
        if isinstance(thing, ModuleType):
            return [thing.__name__]
        if isinstance(thing, type | FunctionType):
            return _definition_parts(thing)
        if isinstance(thing, CodeType):
            return _instructions(thing)
        return _object_parts(thing)


def _definition_parts(thing: type | FunctionType) -> list[Any]:
    closure = _closure(thing) if isinstance(thing, FunctionType) else []
    if not is_users_module(thing.__module__):
        lineage = thing.__mro__ if isinstance(thing, type) else [thing]
        sources = [library_digest(part.__module__) for part in lineage]
        return [thing.__module__, thing.__qualname__, sources, closure]
    if isinstance(thing, type):
        members = {k: v for k, v in sorted(vars(thing).items()) if k not in _CLASS_NOISE}
        return [thing.__qualname__, thing.__bases__, members]
    return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, closure, _globals_read(thing)]


def _object_parts(thing: Any) -> list[Any]:
    kind = type(thing)
    # Pydantic 2.9's isinstance reads an attribute, which an unpickled VecNormalize cannot answer.
    if issubclass(kind, pydantic.BaseModel):
        return [kind, dict(thing)]
    if isinstance(thing, property):
        return [thing.fget, thing.fset]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if "__wrapped__" in getattr(thing, "__dict__", ()):  # Cached and compiled functions.
        return [thing.__wrapped__]
    bases = {f"{base.__module__}.{base.__name__}" for base in kind.__mro__}
    if "torch.Tensor" in bases:
        return [thing.detach().cpu().double().numpy()]
    if "torch.nn.modules.module.Module" in bases:
        # Optimisers and the last forward pass are attributes too, but decide nothing.
        kinds = (*_PLAIN, list, tuple, np.ndarray)
        settings = {k: v for k, v in vars(thing).items() if type(v) in kinds and k != "training"}
        own = [*thing.named_parameters(recurse=False), *thing.named_buffers(recurse=False)]
        return [kind, dict(sorted(settings.items())), own, list(thing.named_children())]
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:  # A lock, a session or the like: its type is all that can be known.
        return [kind]
    if isinstance(recipe, str):
        return [recipe]
    return [kind, *recipe[1:3], *(list(items or ()) for items in recipe[3:5])]


def _file_parts(path: Path) -> list[str]:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return [hashlib.file_digest(file, "sha256").hexdigest()]
    return [str(path)]


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # A variable that is not yet assigned.
            values.append(cell.cell_contents)
    return values


def _instructions(code: CodeType) -> list[Any]:
    """By what they do, so that neither line numbers nor a docstring's text count."""
    return [(step.opname, step.argval) for step in dis.get_instructions(code)]


def _globals_read(function: FunctionType) -> dict[str, Any]:
    """The globals that a function names, and what it names in the user's other modules."""
    names, own_globals = _names(function.__code__), _names(function.__code__, "LOAD_GLOBAL")
    found = {}
    scopes = {"": function.__globals__}
    pending = [""]
    while pending:
        prefix = pending.pop()
        for name in sorted(names & scopes[prefix].keys()):
            value = scopes[prefix][name]
            if not isinstance(value, ModuleType):
                if prefix or name in own_globals:
                    found[prefix + name] = value
            elif is_users_module(value.__name__) and f"{value.__name__}." not in scopes:
                scopes[f"{value.__name__}."] = vars(value)
                pending.append(f"{value.__name__}.")
    return {name: value for name, value in found.items() if not name.endswith("__")}


def _names(code: CodeType, operation: str = "") -> set[str]:
    """The names that the code and its inner functions use, in one kind of instruction or all."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == operation}
    inner = [_names(part, operation) for part in code.co_consts if isinstance(part, CodeType)]
    return (names if operation else set(code.co_names)).union(*inner)
