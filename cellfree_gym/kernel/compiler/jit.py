"""How functions are compiled, cached and announced.

`stage` marks a function that only compiled code calls. `Entry` is a function that Python calls:
it is compiled or read from the cache on first use, with all its stages inside.
"""

import gc
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, TypeVar, cast

import numba
from filelock import FileLock
from llvmlite.binding import get_host_cpu_name
from numba.core import event
from numba.extending import intrinsic

from cellfree_gym.base.digests import import_digest
from cellfree_gym.kernel.compiler.pipeline import EntryCompiler, StageCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken with arithmetic: NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_STAGE = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "pipeline_class": StageCompiler}
_COMPILING = threading.RLock()
_PATIENCE_S = 120
_UNCACHED = "in each process, until NUMBA_CACHE_DIR names a writable folder"


def stage(function: Function) -> Function:
    """Compile without reference counts. A stage therefore cannot allocate arrays.

    It is never merged into its callers, and has no inner functions or comprehensions.
    """
    return cast(Function, numba.njit(**_STAGE)(function))


def inline(function: Function) -> Function:
    """A small stage that is merged into its callers."""
    return cast(Function, numba.njit(forceinline=True, **_STAGE)(function))


def _short_loops(_: Any) -> Any:
    def lower(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.void(), lower


short_loops: Callable[[], None] = intrinsic(_short_loops)
"""Call it first in a stage whose loops run a few times each, to keep LLVM from unrolling them."""


class Entry(Generic[Function]):
    """A compiled function for Python to call, as `entry.compiled(...)`. It releases the GIL."""

    def __init__(self, function: Function, signature: Any, notice: "_Notice") -> None:
        records = [kind.record for kind in signature] if isinstance(signature, tuple) else []
        self._function = _stamped(cast(FunctionType, function), records)
        self._signature, self._notice = signature, notice
        self._options = _OPTIONS | {"_nrt": not records}

    @cached_property
    def compiled(self) -> Function:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "cellfree-gym needs numba's compiler on both back ends: unset NUMBA_DISABLE_JIT"
            )
        with _COMPILING, _without_garbage_collection():
            compiler = numba.njit(nogil=True, pipeline_class=EntryCompiler, **self._options)
            dispatcher = compiler(self._function)
            try:
                dispatcher.enable_caching()
                self._notice.remark = "once; the result is cached"
            except RuntimeError:
                self._notice.remark = _UNCACHED
            sealed = _sealed(dispatcher.stats.cache_path, self._function.__qualname__)
            with sealed, event.install_listener("numba:compile", self._notice):
                try:
                    dispatcher.compile(self._signature)
                except OSError:  # A full disk spoils the cache, not the compiled code.
                    if not dispatcher.signatures:
                        raise
            dispatcher.disable_compile()
        return cast(Function, dispatcher)


def entry(signature: str, purpose: str = "") -> Callable[[Function], Entry[Function]]:
    """Make an `Entry`, which is compiled anew once any module that it imports has changed.

    It announces its `purpose` as it compiles. One that takes only a moment needs none.
    """
    return lambda function: Entry(function, signature, _Notice(purpose))


@cache
def entry_of_stage(function: Any, *records: Any) -> Entry[Any]:
    """Make an `Entry` of a stage that takes records of these classes, and returns nothing."""
    return Entry(function.py_func, tuple(kind._numba_type_ for kind in records), _STAGES_NOTICE)


def target_cpu() -> str:
    """LLVM's name for the CPU that code is compiled for."""
    return str(numba.config.CPU_NAME or get_host_cpu_name())


def _stamped(function: FunctionType, records: list[type]) -> FunctionType:
    """The function under a name that changes with any source that it may depend on.

    Numba names a cache file after the function, and watches that function's file alone. The
    sources are read at import, as they may be edited between the import and the first call.
    """
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    constants = [str(cell.cell_contents) for cell in function.__closure__ or ()]
    digest = import_digest(function.__module__, *(kind.__module__ for kind in records))
    names = function.__name__, *constants, *(kind.__name__ for kind in records), digest
    copy.__qualname__ = "_".join(names)
    return copy


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Numba makes millions of objects, and searching them again and again takes a tenth longer."""
    with ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
        gc.disable()
        yield


@contextmanager
def _sealed(folder: str | None, name: str) -> Iterator[None]:
    """Delete an entry's cache files unless they match their checksum, and renew that afterwards.

    Numba trusts its files. A cut one stops every run, and a changed one is wrong machine code.
    Processes take turns here, so that one compiles and the others read its result.
    """
    if folder is None:
        yield
        return
    seal, sealed = Path(folder, f"{name}.sha256"), b""

    def files() -> list[Path]:
        return sorted(seal.parent.glob(f"*.{name}-*.nb[ic]"))

    def checksum() -> bytes:
        return hashlib.sha256(b"".join(file.read_bytes() for file in files())).digest()

    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # Where locks fail, each process compiles.
            held.enter_context(FileLock(seal.with_suffix(".lock"), timeout=_PATIENCE_S))
        with suppress(OSError):
            sealed = seal.read_bytes()
        with suppress(OSError):
            if checksum() != sealed:
                for file in files():
                    file.unlink()
        yield
        with suppress(OSError):
            if (now := checksum()) != sealed:
                seal.write_bytes(now)


class _Notice(event.Listener):  # type: ignore[misc]
    """Prints once, when numba starts to compile. A cache hit starts nothing."""

    def __init__(self, purpose: str) -> None:
        self._purpose, self.remark = purpose, ""

    def on_start(self, _: object) -> None:
        if self._purpose:
            text = f"cellfree-gym: compiling {self._purpose} ({self.remark})..."
            print(text, file=sys.stderr, flush=True)
            self._purpose = ""

    def on_end(self, _: object) -> None:
        pass


_STAGES_NOTICE = _Notice("the simulator")
