"""How the named tuples of arrays that Python passes reach the compiled loops.

numba would copy a tuple, with all its arrays, at each call and each use of a field. The code for that takes longer to
compile than the loops themselves. So a large tuple is written to memory once, and only its address is passed around.
In memory, a view is its address and then its shape, and a tuple is its fields one after the other.
"""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, lower_getattr_generic, models, register_model, unbox

from .views import apart, view_of, view_type

CACHE_LINE = 64
"""Bytes. A strip that straddles two lines takes twice as long to load."""
_LARGEST_COPIED = 3
"""A tuple of no more views stays a tuple, which compiled code can also build."""


def address_of(array: np.ndarray) -> int:
    return array.ctypes.data


class _Reference(types.Type):
    """The address of a tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        # The name becomes a part of the names of compiled functions, so it should be short, and must be unique.
        super().__init__(name=f"Reference_{hashlib.sha256(str(target).encode()).hexdigest()[:12]}")


@register_model(_Reference)
def _reference_model(manager: Any, kind: _Reference) -> Any:
    return models.PrimitiveModel(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


def _with_views(kind: Any) -> Any:
    """The type of nested tuples once their arrays are views."""
    if isinstance(kind, types.Array):
        return view_type(kind)
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([_with_views(part) for part in kind], getattr(kind, "instance_class", None))
    return kind


def _passed(kind: Any) -> Any:
    """The type in which compiled code handles a field of this type."""
    if not isinstance(kind, types.BaseTuple):
        return kind
    is_large = len(kind) > _LARGEST_COPIED or any(isinstance(part, types.BaseTuple) for part in kind)
    return _Reference(kind) if is_large else kind


def _load(builder: Any, address: Any) -> Any:
    """Emit a load, one scalar at a time. LLVM forgets what it was told of a load that it has to split."""
    kind = address.type.pointee
    if not hasattr(kind, "elements"):
        return apart(builder.load(address), "fields")
    value = ir.Constant(kind, ir.Undefined)
    for k in range(len(kind.elements)):
        value = builder.insert_value(value, _load(builder, cgutils.gep_inbounds(builder, address, 0, k)), k)
    return value


def _field(builder: Any, kind: _Reference, address: Any, index: int) -> Any:
    field = cgutils.gep_inbounds(builder, address, 0, index)
    return _load(builder, field) if _passed(kind.target[index]) == kind.target[index] else field


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return _passed(reference.target[reference.target.fields.index(name)])


@lower_getattr_generic(_Reference)
def _named_field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    return _field(builder, kind, address, kind.target.fields.index(name))


def _leaves(nested: Any) -> Iterator[np.ndarray]:
    if isinstance(nested, np.ndarray):
        yield nested
        return
    for part in nested:
        yield from _leaves(part)


class Blueprint:
    """The form of a tuple of scratch arrays. Making the arrays themselves would take longer than a short series does.

    Args:
        example: nested named tuples of arrays. An array that is there twice is made once.
        left_as_is: arrays of the example that need not start as zeros.
    """

    def __init__(self, example: Any, left_as_is: list[np.ndarray]) -> None:
        self.kind = _Reference(_with_views(typeof(example)))
        arrays = list(_leaves(example))
        lines = CACHE_LINE // 8
        end = -(-sum(1 + array.ndim for array in arrays) // lines) * lines
        self.zeroed = 0
        starts = {}
        for array in sorted(arrays, key=lambda array: any(array is other for other in left_as_is)):
            if id(array) not in starts:
                starts[id(array)] = end
                end += -(-array.nbytes // CACHE_LINE) * lines
                if not any(array is other for other in left_as_is):
                    self.zeroed = end
        self.words = end + lines
        self.fields = np.array([word for array in arrays for word in (8 * starts[id(array)], *array.shape)], np.int64)
        self.is_address = np.array([k == 0 for array in arrays for k in range(1 + array.ndim)], np.int64)


class Scratch:
    """One block of memory, which holds a tuple of views and then the arrays that they point to."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._memory = np.empty(blueprint.words, np.int64)
        start = address_of(self._memory)
        self.address = start + -start % CACHE_LINE
        self._numba_type_ = blueprint.kind
        aligned = self._memory[(self.address - start) // 8 :]
        aligned[: blueprint.zeroed] = 0
        aligned[: len(blueprint.fields)] = blueprint.fields + self.address * blueprint.is_address


class _Given(types.Type):
    """The type of ``Arguments``."""

    def __init__(self, values: Any) -> None:
        self.values = values
        self.reference = _Reference(_with_views(values))
        super().__init__(name=f"Given_{self.reference.name}")


@register_model(_Given)
def _given_model(manager: Any, kind: _Given) -> Any:
    return _reference_model(manager, kind.reference)


def type_of(values: tuple[Any, ...]) -> Any:
    """The type of ``Arguments`` with these values. Finding it takes as long as a thousand steps of a small filter."""
    return _Given(typeof(values))


class Arguments:
    """Nested tuples of arrays, numbers and scratch memory, of a known type. Compiled code gets them by ``receive``."""

    def __init__(self, values: tuple[Any, ...], kind: Any) -> None:
        self.values = values
        self._numba_type_ = kind


def _convert(unboxer: Any, kind: Any, value: Any) -> Any:
    """Emit the native form of a Python object. Its type is known, so nothing can fail."""
    if isinstance(kind, types.Array):
        return view_of(unboxer.context, unboxer.builder, kind, value)
    if isinstance(kind, types.BaseTuple):
        parts = [_convert(unboxer, part, unboxer.pyapi.tuple_getitem(value, k)) for k, part in enumerate(kind)]
        return unboxer.context.make_tuple(unboxer.builder, _with_views(kind), parts)
    if isinstance(kind, _Reference):
        address = unboxer.pyapi.object_getattr_string(value, "address")
        pointer = unboxer.pyapi.long_as_voidptr(address)
        unboxer.pyapi.decref(address)
        return unboxer.builder.bitcast(pointer, unboxer.context.get_value_type(kind))
    return unboxer.unbox(kind, value).value


@unbox(_Given)
def _unbox(kind: _Given, arguments: Any, unboxer: Any) -> Any:
    values = unboxer.pyapi.object_getattr_string(arguments, "values")
    native = cgutils.alloca_once_value(unboxer.builder, _convert(unboxer, kind.values, values))
    unboxer.pyapi.decref(values)
    return NativeValue(native)


@intrinsic
def receive(typing: Any, arguments: Any) -> Any:
    """The tuple of these ``Arguments``, with views for its arrays."""
    reference = arguments.reference
    result = types.Tuple([_passed(kind) for kind in reference.target])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, result, [_field(builder, reference, args[0], k) for k in range(len(result))])

    return result(arguments), emit
