"""Carries the user's own code to the runs, in any process, and its exceptions back."""

import io
import marshal
import pickle
import sys
import sysconfig
import traceback
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from types import CodeType
from typing import Any, Self

import cloudpickle
import numpy as np

_OURS = {"cellfree_gym", "cellfree_baselines", "cellfree_agents"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_BESIDE_NUMPY = Path(np.__file__).parents[1]  # `pip install --target` takes any folder.


class Payload:
    """An object pickled once, of which each run gets a fresh copy.

    It takes along the user's own modules that it uses, so workers need not have those, and cannot
    run an older version of them.

    Attributes:
        problem: None, or why the thing cannot be pickled. `open` then gives the one original to
            every run, which the user must be told.
    """

    def __init__(self, thing: Any) -> None:
        self.problem: str | None = None
        self._thing = thing
        # Classes stay behind, since loading one in its own process would rewrite the original.
        self._classes: list[type] = []
        try:
            self._content = _dump(thing, self._classes)
            self.open()
        except Exception as error:
            self.problem = Failure.of(error).message

    def open(self) -> Any:
        if self.problem:
            return self._thing
        unpickler = _Unpickler(io.BytesIO(self._content))
        unpickler.classes = self._classes
        return unpickler.load()

    @cached_property
    def portable(self) -> bytes | None:
        """The pickle for other processes, if there can be one."""
        # Some copies, such as a VecNormalize's, cannot be pickled again.
        for source in () if self.problem else (self.open, lambda: self._thing):
            with suppress(Exception):
                return _dump(source(), None)
        return None

    def __getstate__(self) -> dict[str, Any]:
        """It travels as bytes, and is opened where a run can report what goes wrong."""
        if self.portable is None:
            raise pickle.PicklingError(self.problem or "a payload's class cannot be pickled")
        return vars(self) | {"_thing": None, "_classes": [], "_content": self.portable}


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    classes: list[type] | None

    def persistent_id(self, thing: object) -> int | None:
        if self.classes is None or not isinstance(thing, type):
            return None
        self.classes.append(thing)
        return len(self.classes) - 1

    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle drops the file name that errors show.
            return marshal.loads, (marshal.dumps(thing),)
        return super().reducer_override(thing)


class _Unpickler(pickle.Unpickler):
    classes: list[type]

    def persistent_load(self, index: int) -> type:
        return self.classes[index]


def _dump(thing: Any, classes: list[type] | None) -> bytes:
    """Pickle with the user's modules, or only with their names if they hold a lock or the like."""

    def dump() -> bytes:
        pickler = _Pickler(buffer := io.BytesIO())
        pickler.classes = classes
        pickler.dump(thing)
        return buffer.getvalue()

    with suppress(Exception), ExitStack() as stack:
        users = _users_modules(tuple(sys.modules))
        for name in users - cloudpickle.list_registry_pickle_by_value():
            if (module := sys.modules[name]).__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return dump()
    return dump()


@dataclass(frozen=True)
class Failure:
    """An exception as text. `message` is one line, with the last place in the user's own code."""

    message: str
    traceback: str = ""

    @classmethod
    def of(cls, error: BaseException) -> Self:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users_file(f.filename)]
        place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
        text = " ".join(str(error).split())
        message = f"{type(error).__name__}{text and ': '}{text:.500}{place}"
        return cls(message, "".join(traceback.format_exception(error)))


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


@lru_cache(maxsize=1)
def _users_modules(names: tuple[str, ...]) -> set[str]:
    """With torch there are thousands to search."""
    return set(filter(is_users_module, names))


def source_file(name: str) -> str | None:
    """The .py file of a loaded module. It does not wake a module that loads lazily."""
    try:
        filename = object.__getattribute__(sys.modules[name], "__dict__").get("__file__")
    except (KeyError, AttributeError):
        return None
    return filename if isinstance(filename, str) and filename.endswith(".py") else None
