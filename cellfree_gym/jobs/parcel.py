"""Carries a policy to its episodes, each of which gets a fresh copy, in any process."""

import io
import marshal
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from types import CodeType
from typing import Any

import cloudpickle

from cellfree_gym.jobs.sources import is_users_module


class Parcel:
    """A policy as it was when it was packed. One that cannot be pickled is used as it is.

    The user's own modules travel with it, so that workers need not have them and cannot run an
    older version of them.
    """

    def __init__(self, policy: Any) -> None:
        self._policy = policy
        self._classes: list[type] = []
        self._local: bytes | None = None
        for with_code in (True, False):
            with suppress(Exception), _users_code_by_value(with_code):
                data = _dump(policy, self._classes)
                _load(data, self._classes)
                self._local = data
                break

    def open(self) -> Any:
        return self._policy if self._local is None else _load(self._local, self._classes)

    @cached_property
    def portable(self) -> bytes | None:
        """The pickle for other processes, if there can be one."""
        if self._local is not None:
            for with_code in (True, False):
                with suppress(Exception), _users_code_by_value(with_code):
                    return _dump(self.open(), None)
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Delivered, (self.portable,)


class _Delivered:
    """A parcel in another process. It stays bytes until an episode can report what goes wrong."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def open(self) -> Any:
        return pickle.loads(self._data)


def _dump(policy: Any, classes: list[type] | None) -> bytes:
    """Given a list, classes go there: unpickling one at home would rewrite the original."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, thing: object) -> int | None:
            if classes is None or not isinstance(thing, type):
                return None
            classes.append(thing)
            return len(classes) - 1

        def reducer_override(self, thing: object) -> Any:
            if isinstance(thing, CodeType):  # cloudpickle drops the file name that errors show.
                return marshal.loads, (marshal.dumps(thing),)
            return super().reducer_override(thing)

    buffer = io.BytesIO()
    Pickler(buffer).dump(policy)
    return buffer.getvalue()


def _load(data: bytes, classes: list[type]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> type:
            return classes[index]

    policy: Any = Unpickler(io.BytesIO(data)).load()
    return policy


@contextmanager
def _users_code_by_value(wanted: bool) -> Iterator[None]:
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()) if wanted else ():
            if is_users_module(name) and (
                module.__name__ in sys.modules
                and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
