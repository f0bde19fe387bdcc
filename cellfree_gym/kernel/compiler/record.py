"""Named arrays and numbers that Python and compiled code share.

Numba takes some 50 ns to unpack each array argument, and a slot has dozens of arrays. A `Record`
keeps their addresses and shapes in one table instead, so a call passes a single number, and a
stage reads `state.gain` just as Python does.
"""

import functools
import inspect
import itertools
import math
import typing
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.typing import NDArray

from cellfree_gym.kernel.compiler.indexing import array_value, locate
from cellfree_gym.kernel.compiler.lanes import LANES

_CACHE_LINE_BYTES = 64
_WORD = ir.IntType(64)
_FIXED_AXES = {"one": 1, "two": 2, "three": 3, "part": 2, "lane": LANES}


class _Field(NamedTuple):
    word: int
    """Where in the table the number stands, or the array's address followed by its shape."""
    dtype: np.dtype[Any]
    axes: tuple[str, ...]


class _Plan(NamedTuple):
    """One block for the table and all arrays, each at the start of a cache line."""

    size: int
    arrays: list[tuple[str, Any, np.dtype[Any], int]]
    """The name, shape, type and start of each."""
    words: NDArray[np.int64]
    """The table, were the block at the address 0."""
    is_address: NDArray[np.int64]


class _Array:
    """Assignment copies into the array, so the table never points at freed memory."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, record: "Record", value: Any) -> None:
        vars(record)[self.name][...] = value


class _Number:
    """It lives in the table itself."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, record: "Record", owner: type) -> Any:
        word, dtype, _ = record.fields[self.name]
        return record._table.view(dtype).item(word)

    def __set__(self, record: "Record", value: Any) -> None:
        word, dtype, _ = record.fields[self.name]
        record._table.view(dtype)[word] = value


class Record:
    """Subclasses declare `name: int`, `name: float` or `name: Annotated[Floats, "axis", ...]`.

    The constructor takes the length of each axis but the `_FIXED_AXES`, and makes zeros. Compiled
    code turns `address` back into the record with `at(address)`, while Python keeps it alive.

    Arrays of `np.floating` or `np.complexfloating` have 64 bits per real number. A subclass with
    the keyword `real=np.float32` gives them 32, and stages are compiled for it anew. A `ClassVar`
    is a constant to the compiler. A subclass's table begins with that of its base.
    """

    fields: ClassVar[dict[str, _Field]]
    words: ClassVar[int]
    at: ClassVar[Callable[[int], Self]]
    _numba_type_: ClassVar[Any]

    def __init_subclass__(cls, real: type = np.float64) -> None:
        cls.fields, word = {}, 0
        exact: dict[Any, Any] = {
            int: np.int64,
            np.floating: real,
            np.complexfloating: np.promote_types(real, np.complex64),
        }
        declared = (inspect.get_annotations(own).items() for own in cls.__mro__[-3::-1])
        for name, hint in itertools.chain(*declared):
            if name in ("address", *Record.__annotations__, *vars(Record)):
                raise TypeError(f"{cls.__name__}.{name}: every record has a member of that name")
            if getattr(hint, "__origin__", None) is ClassVar:
                continue
            axes = getattr(hint, "__metadata__", ())
            kind = _element_type(hint.__origin__) if axes else hint
            cls.fields[name] = _Field(word, np.dtype(exact.get(kind, kind)), axes)
            setattr(cls, name, (_Array if axes else _Number)(name))
            word += 1 + len(axes)
        cls.words = word
        cls._numba_type_ = _RecordType(cls)
        cls.at = _constructor(cls._numba_type_)

    def __init__(self, **lengths: int) -> None:
        self._allocate(_plan_by_axes(type(self), **lengths))  # type: ignore[arg-type]

    def _allocate(self, plan: _Plan) -> None:
        block = np.zeros(plan.size + 2 * _CACHE_LINE_BYTES, dtype=np.uint8)
        first, members = block.ctypes.data, vars(self)
        self.address: int = _whole_lines(first)
        block = block[self.address - first :]
        self._table = np.ndarray(self.words, np.int64, block)
        self._table[:] = plan.words + self.address * plan.is_address
        for name, shape, dtype, start in plan.arrays:
            members[name] = np.ndarray(shape, dtype, block, start)

    def bind(self, name: str, array: NDArray[Any]) -> None:
        """Keep the field `name` in the given memory from now on."""
        word, dtype, axes = self.fields[name]
        if (array.dtype, array.ndim) != (dtype, len(axes)) or not array.flags.carray:
            raise TypeError(f"{name} must be a contiguous {dtype} array over {axes}")
        vars(self)[name] = array
        self._table[word : word + 1 + len(axes)] = array.ctypes.data, *array.shape

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.fields}

    def __setstate__(self, values: dict[str, Any]) -> None:
        self._allocate(_plan(type(self), {name: np.shape(value) for name, value in values.items()}))
        for name, value in values.items():
            setattr(self, name, value)


def _plan(record: type[Record], shapes: dict[str, Any]) -> _Plan:
    size, arrays = _whole_lines(8 * record.words), []
    words, is_address = np.zeros((2, record.words), np.int64)
    for name, (word, dtype, axes) in record.fields.items():
        if axes:
            arrays.append((name, shapes[name], dtype, size))
            words[word : word + 1 + len(axes)], is_address[word] = (size, *shapes[name]), 1
            size += _whole_lines(math.prod(shapes[name]) * dtype.itemsize)
    return _Plan(size, arrays, words, is_address)


@functools.lru_cache
def _plan_by_axes(record: type[Record], /, **lengths: int) -> _Plan:
    lengths = _FIXED_AXES | lengths
    fields = record.fields.items()
    return _plan(record, {name: [lengths[axis] for axis in own.axes] for name, own in fields})


def _element_type(hint: Any) -> Any:
    """Of `NDArray[element]`, which NumPy before 2.5 expands to `ndarray[shape, dtype[element]]`."""
    while arguments := typing.get_args(hint):
        hint = arguments[-1]
    return hint


def _whole_lines(size: int) -> int:
    return -(-size // _CACHE_LINE_BYTES) * _CACHE_LINE_BYTES


def _flat(_: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, shape = locate(context, builder, array, values[0], [])
        length = functools.reduce(builder.mul, shape)
        return array_value(context, builder, signature.return_type, data, [length])

    return array.copy(ndim=1)(array), lower


flat: Any = intrinsic(_flat)
"""A record's array as a vector, for stages: numba's own `ravel` needs reference counts."""


class _RecordType(types.Type):
    """Numba's type for a class of records. Its value is the table's address."""

    def __init__(self, record: type[Record]) -> None:
        self.record = record
        super().__init__(f"{record.__module__}.{record.__qualname__}")

    def type_of(self, name: str) -> Any:
        if name not in self.record.fields:
            return numba.typeof(getattr(self.record, name))
        _, dtype, axes = self.record.fields[name]
        element = numba.from_dtype(dtype)
        return types.Array(element, len(axes), "C") if axes else element

    def cell(self, builder: Any, address: Any, word: int, value_type: Any) -> Any:
        words = builder.inttoptr(address, _WORD.as_pointer())
        size = builder.module.add_metadata([_WORD(8 * self.record.words)])
        words.set_metadata("dereferenceable", size)
        return builder.bitcast(builder.gep(words, [_WORD(word)]), value_type.as_pointer())


def _read(context: Any, builder: Any, kind: _RecordType, address: Any, name: str) -> Any:
    own_type = kind.type_of(name)
    if name not in kind.record.fields:
        return context.get_constant(own_type, getattr(kind.record, name))
    word, _, axes = kind.record.fields[name]
    if not axes:
        return builder.load(kind.cell(builder, address, word, context.get_data_type(own_type)))
    pointer = context.get_data_type(own_type.dtype).as_pointer()
    data = builder.load(kind.cell(builder, address, word, pointer))
    shape = [
        builder.load(kind.cell(builder, address, word + 1 + n, _WORD)) for n in range(len(axes))
    ]
    for loaded in (data, *shape):  # Fixed during a call, so LLVM may lift them out of loops.
        loaded.align = 1
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return array_value(context, builder, own_type, data, shape)


def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (address, value) = signature.args, arguments
    value = context.cast(builder, value, given, kind.type_of(name))
    builder.store(value, kind.cell(builder, address, kind.record.fields[name].word, value.type))


def _unbox(_: _RecordType, record: Any, python: Any) -> Any:
    number = python.pyapi.object_getattr_string(record, "address")
    address = python.pyapi.long_as_longlong(number)
    python.pyapi.decref(number)
    return NativeValue(address)


def _constructor(kind: _RecordType) -> Any:
    def at(_: Any, address: Any) -> Any:
        return kind(types.int64), lambda context, builder, signature, values: values[0]

    return intrinsic(at)


_members = {"key": _RecordType, "generic_resolve": lambda _, kind, name: kind.type_of(name)}
infer_getattr(type("RecordMembers", (AttributeTemplate,), _members))
register_model(_RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD))
lower_getattr_generic(_RecordType)(_read)
lower_setattr_generic(_RecordType)(_write)
unbox(_RecordType)(_unbox)
