"""Named arrays and numbers that Python and compiled code share.

Numba takes some 50 ns to unpack each array argument, and a slot has dozens of arrays. A `Record`
keeps their addresses and shapes in one table instead, so a call passes a single number, and a
stage reads `state.gain` just as Python does.
"""

import inspect
import itertools
import math
import typing
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

_CACHE_LINE_BYTES = 64
_WORD = ir.IntType(64)


class _Field(NamedTuple):
    word: int
    """Where in the table the number stands, or the array's address followed by its shape."""
    dtype: np.dtype[Any]
    axes: tuple[str, ...]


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

    The constructor takes the length of each axis, and makes zeros. Compiled code turns `address`
    back into the record with `at(address)`, while Python keeps the record alive.

    Arrays of `np.floating` or `np.complexfloating` have 64 bits per real number. A subclass with
    the keyword `real=np.float32` gives them 32, and stages are compiled for it anew.
    """

    fields: ClassVar[dict[str, _Field]]
    words: ClassVar[int]
    at: ClassVar[Callable[[int], Self]]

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
            axes = getattr(hint, "__metadata__", ())
            kind = _element_type(hint.__origin__) if axes else hint
            cls.fields[name] = _Field(word, np.dtype(exact.get(kind, kind)), axes)
            setattr(cls, name, (_Array if axes else _Number)(name))
            word += 1 + len(axes)
        cls.words = word
        cls.at = _teach_numba(cls)

    def __init__(self, **lengths: int) -> None:
        self._allocate(
            {name: [lengths[axis] for axis in field.axes] for name, field in self.fields.items()}
        )

    def _allocate(self, shapes: dict[str, Any]) -> None:
        self._table = _aligned_zeros((self.words,), np.dtype(np.int64))
        self.address: int = self._table.ctypes.data
        for name, field in self.fields.items():
            if field.axes:
                self.bind(name, _aligned_zeros(shapes[name], field.dtype))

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
        self._allocate({name: np.shape(value) for name, value in values.items()})
        for name, value in values.items():
            setattr(self, name, value)


def _element_type(hint: Any) -> Any:
    """Of `NDArray[element]`, which NumPy before 2.5 expands to `ndarray[shape, dtype[element]]`."""
    while arguments := typing.get_args(hint):
        hint = arguments[-1]
    return hint


def _aligned_zeros(shape: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 2 * _CACHE_LINE_BYTES, dtype=np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def _flat(_: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        view = context.make_array(signature.return_type)(context, builder)
        context.populate_array(
            view,
            data=whole.data,
            shape=[whole.nitems],
            strides=[whole.itemsize],
            itemsize=whole.itemsize,
            meminfo=None,
        )
        return view._getvalue()

    return array.copy(ndim=1)(array), lower


flat: Any = intrinsic(_flat)
"""A record's array as a vector, for stages: numba's own `ravel` needs reference counts."""


def _teach_numba(record: type[Record]) -> Any:
    """Register a numba type whose value is the table's address, and return its constructor."""
    kind = type(f"{record.__name__}Type", (types.Type,), {})
    instance = kind(record.__name__)
    register_model(kind)(lambda manager, own: models.PrimitiveModel(manager, own, _WORD))

    def type_of(name: str) -> Any:
        _, dtype, axes = record.fields[name]
        element = numba.from_dtype(dtype)
        return types.Array(element, len(axes), "C") if axes else element

    def cell(builder: Any, address: Any, word: int, value_type: Any) -> Any:
        words = builder.inttoptr(address, _WORD.as_pointer())
        words.set_metadata(
            "dereferenceable", builder.module.add_metadata([_WORD(8 * record.words)])
        )
        return builder.bitcast(builder.gep(words, [_WORD(word)]), value_type.as_pointer())

    def read(context: Any, builder: Any, _: Any, address: Any, name: str) -> Any:
        word, dtype, axes = record.fields[name]
        own_type = type_of(name)
        if not axes:
            return builder.load(cell(builder, address, word, context.get_data_type(own_type)))
        array = context.make_array(own_type)(context, builder)
        data = builder.load(cell(builder, address, word, array.data.type))
        shape = [
            builder.load(cell(builder, address, word + 1 + n, _WORD)) for n in range(len(axes))
        ]
        for loaded in (data, *shape):  # Fixed during a call, so LLVM may lift them out of loops.
            loaded.align = 1
            loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        strides = [_WORD(dtype.itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        context.populate_array(
            array,
            data=data,
            shape=cgutils.pack_array(builder, shape),
            strides=cgutils.pack_array(builder, strides),
            itemsize=strides[-1],
            meminfo=None,
        )
        return array._getvalue()

    def write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
        address, value = arguments
        value = context.cast(builder, value, signature.args[1], type_of(name))
        builder.store(value, cell(builder, address, record.fields[name].word, value.type))

    attributes = {"key": kind, "generic_resolve": lambda _, __, name: type_of(name)}
    infer_getattr(type(f"{record.__name__}Attributes", (AttributeTemplate,), attributes))
    lower_getattr_generic(kind)(read)
    lower_setattr_generic(kind)(write)

    def at(_: Any, address: Any) -> Any:
        return instance(types.int64), lambda context, builder, signature, values: values[0]

    return intrinsic(at)
