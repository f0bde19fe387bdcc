"""Carries an object to the runs that use it, each of which gets a fresh copy, in any process."""

import io
import marshal
import pickle
import sys
from contextlib import ExitStack, suppress
from functools import cached_property
from types import CodeType
from typing import Any

import cloudpickle

from cellfree_gym.jobs.failure import Failure
from cellfree_gym.jobs.sources import is_users_module


class Parcel:
    """A thing as it was when it was packed, with the user's own modules that it uses.

    Workers therefore need not have those modules, and cannot run an older version of them.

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
            raise pickle.PicklingError(self.problem or "a parcel's class cannot be pickled")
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
    """With the user's modules, or else only with their names, if they hold a lock or the like."""

    def dump() -> bytes:
        pickler = _Pickler(buffer := io.BytesIO())
        pickler.classes = classes
        pickler.dump(thing)
        return buffer.getvalue()

    with suppress(Exception), ExitStack() as stack:
        for name in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            if is_users_module(name) and (module := sys.modules[name]).__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return dump()
    return dump()
