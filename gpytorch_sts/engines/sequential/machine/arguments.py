"""How the named tuples of arrays that Python passes reach the compiled loops.

numba would copy a tuple, with all its arrays, at each call and each use of a field. The code for that takes longer to
compile than the loops themselves. So a large tuple is written to memory once, and only its address is passed around.
"""

import hashlib
from typing import Any, ClassVar

from llvmlite import ir
from numba import typeof, types
from numba._dispatcher import compute_fingerprint
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, intrinsic, lower_getattr_generic, models, register_model, unbox

from .views import apart, view_of, view_type

_LARGEST_COPIED = 3
"""A tuple of no more views stays a tuple, which compiled code can also build."""


def _digest(kind: Any) -> str:
    """A type's name becomes a part of the names of compiled functions, so it should be short, and must be unique."""
    return hashlib.sha256(str(kind).encode()).hexdigest()[:12]


class _Reference(types.Type):
    """The address of a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"{target.instance_class.__name__}_{_digest(target)}")


@register_model(_Reference)
def _reference_model(manager: Any, kind: _Reference) -> Any:
    return models.PrimitiveModel(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return reference.target[reference.target.fields.index(name)]


def _load(builder: Any, address: Any) -> Any:
    """Emit a load of a field, one scalar at a time. LLVM forgets what it was told of a load that it has to split."""
    kind = address.type.pointee
    if not hasattr(kind, "elements"):
        return apart(builder.load(address), "fields")
    value = ir.Constant(kind, ir.Undefined)
    for k in range(len(kind.elements)):
        value = builder.insert_value(value, _load(builder, cgutils.gep_inbounds(builder, address, 0, k)), k)
    return value


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    return _load(builder, cgutils.gep_inbounds(builder, address, 0, kind.target.fields.index(name)))


def _received(kind: Any) -> Any:
    """The type in which compiled code receives this one."""
    if isinstance(kind, types.Array):
        return view_type(kind)
    if not isinstance(kind, types.BaseTuple):
        return kind
    named = getattr(kind, "instance_class", None)
    received = types.BaseTuple.from_types([_received(part) for part in kind], named)
    is_large = len(kind) > _LARGEST_COPIED or any(isinstance(part, types.BaseTuple) for part in kind)
    return _Reference(received) if named and is_large else received


class _Given(types.Type):
    """The type of ``Arguments``."""

    def __init__(self, values: Any) -> None:
        self.values = values
        super().__init__(name=f"Arguments_{_digest(values)}")


@register_model(_Given)
def _given_model(manager: Any, kind: _Given) -> Any:
    return models.PrimitiveModel(manager, kind, manager.lookup(_received(kind.values)).get_value_type().as_pointer())


class Arguments:
    """Nested tuples of arrays and numbers, for Python to pass. Compiled code gets them from ``receive``."""

    _types: ClassVar[dict[bytes, _Given]] = {}

    def __init__(self, values: tuple[Any, ...]) -> None:
        fingerprint = compute_fingerprint(values)  # a hundred times as quick as typeof
        if fingerprint not in self._types:
            self._types[fingerprint] = _Given(typeof(values))
        self._numba_type_ = self._types[fingerprint]
        self.values = values


def _convert(unboxer: Any, kind: Any, value: Any) -> Any:
    """Emit the native form of a Python object. Its type was checked before, so nothing can fail."""
    context = unboxer.context
    builder = unboxer.builder
    if isinstance(kind, types.Array):
        return view_of(context, builder, kind, value)
    if not isinstance(kind, types.BaseTuple):
        return unboxer.unbox(kind, value).value
    parts = [_convert(unboxer, part, unboxer.pyapi.tuple_getitem(value, k)) for k, part in enumerate(kind)]
    received = _received(kind)
    if isinstance(received, _Reference):
        return cgutils.alloca_once_value(builder, context.make_tuple(builder, received.target, parts))
    return context.make_tuple(builder, received, parts)


@unbox(_Given)
def _unbox(kind: _Given, arguments: Any, unboxer: Any) -> Any:
    values = unboxer.pyapi.object_getattr_string(arguments, "values")
    native = cgutils.alloca_once_value(unboxer.builder, _convert(unboxer, kind.values, values))
    unboxer.pyapi.decref(values)
    return NativeValue(native)


@intrinsic
def receive(typing: Any, arguments: Any) -> Any:
    """The tuple of these ``Arguments``, with views for its arrays."""
    return _received(arguments.values)(arguments), lambda context, builder, _, args: builder.load(args[0])
