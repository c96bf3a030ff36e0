"""The arrays of the compiled loops: a pointer and a shape, with entries that are floats, integers or lanes.

The loops are written once, and compiled for two layouts:

- ONE SERIES. An entry of a matrix is a float, and a SIMD instruction handles eight neighbouring entries of a row.
- EIGHT SERIES side by side. An entry is lanes, with one series in each, and a SIMD instruction handles one entry.

What one instruction handles is called a *strip* in both. So a loop over ``strips(row)`` suits either layout.

A view is indexed like a numpy array, but has no slices and no negative indices. That makes it much quicker to compile
and to index. Indices are checked when numba's bounds checks are on.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .lanes import LANES, VECTOR, WIDTH, shuffle

View = Any
"""In annotations, a view."""
Number = Any
"""In annotations, one entry: a float for one series, and lanes for eight."""

NUMBERS = {count: np.dtype([("lanes", np.float64, (count,))]) for count in (1, WIDTH)}
"""The numpy type of an entry, by the number of series. ``array["lanes"]`` shows the series as a last dimension."""


class _View(types.Type):
    """If ``spaced``, this is a column of a matrix, and its ``shape`` ends with the distance between its entries."""

    def __init__(self, entry: Any, dims: int, spaced: bool = False) -> None:
        self.entry = entry
        self.dims = dims
        self.spaced = spaced
        super().__init__(name=f"gpytorch_sts.View({entry}, {dims}, {spaced})")


@register_model(_View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: _View) -> None:
        shape = types.UniTuple(types.intp, kind.dims + kind.spaced)
        super().__init__(manager, kind, [("data", types.CPointer(kind.entry)), ("shape", shape)])


def _make(context: Any, builder: Any, kind: _View, data: Any, shape: list[Any]) -> Any:
    view = ir.Constant(context.get_value_type(kind), ir.Undefined)
    view = builder.insert_value(view, builder.bitcast(data, view.type.elements[0]), 0)
    for dim, length in enumerate(shape):
        view = builder.insert_value(view, length, [1, dim])
    return view


def _shape(builder: Any, view: Any) -> list[Any]:
    return [builder.extract_value(view, [1, dim]) for dim in range(view.type.elements[1].count)]


def _locate(context: Any, builder: Any, kinds: Any, view: Any, index: Any) -> tuple[Any, list[Any]]:
    """Emit the address of ``view[index]``, and the shape of what is there."""
    index_kind = kinds[1]
    indices = [(index, index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True))
    shape = _shape(builder, view)
    offset = None
    for dim, length in enumerate(shape):
        if offset is not None:
            offset = builder.mul(offset, length)
        if dim < len(indices):
            position = context.cast(builder, *indices[dim], types.intp)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, position, length)
            offset = position if offset is None else builder.add(offset, position)
    return builder.gep(builder.extract_value(view, 0), [offset], inbounds=True), shape[len(indices) :]


def apart(access: Any, what: str) -> Any:
    """Tell LLVM that a load or a store touches no memory of another ``what``, so that it may stay out of loops."""
    module = access.module
    zero = ir.IntType(64)(0)
    root = module.add_metadata([ir.MetaDataString(module, "gpytorch_sts")])
    kind = module.add_metadata([ir.MetaDataString(module, what), root, zero])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, zero]))
    return access


def _what(view: _View) -> str:
    return "integers" if isinstance(view.entry, types.Integer) else "floats"


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    def typer(view: Any, index: Any) -> Any:
        if not isinstance(view, _View):
            return None
        left = view.dims - (len(index) if isinstance(index, types.BaseTuple) else 1)
        return _View(view.entry, left) if left else view.entry

    return typer


@lower_builtin(operator.getitem, _View, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, shape = _locate(context, builder, signature.args, *args)
    if isinstance(signature.return_type, _View):
        return _make(context, builder, signature.return_type, address, shape)
    entry = signature.return_type
    alignment = entry.bitwidth // 8 if isinstance(entry, types.Integer) else 8
    return apart(builder.load(address, align=alignment), _what(signature.args[0]))


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    return lambda view, index, value: types.void if isinstance(view, _View) else None


@lower_builtin(operator.setitem, _View, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, _ = _locate(context, builder, signature.args, *args[:2])
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].entry)
    apart(builder.store(value, address, align=8), _what(signature.args[0]))
    return context.get_dummy_value()


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda view: types.intp if isinstance(view, _View) else None


@lower_builtin(len, _View)
def _len(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], [1, 0])


def view_type(array: Any) -> Any:
    """The type of a view of this type of numpy array."""
    if array.layout != "C":
        raise TypeError("The compiled loops take only contiguous arrays.")
    if not isinstance(array.dtype, types.Record):
        return _View(array.dtype, array.ndim)
    return _View(LANES if array.dtype.size == NUMBERS[WIDTH].itemsize else types.float64, array.ndim)


def view_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Emit a view of the Python object ``array``, whose type is known to be ``kind``."""
    native = context.make_array(kind)(context, builder)
    address = builder.bitcast(native._getpointer(), cgutils.voidptr_t)
    context.get_python_api(builder).numba_array_adaptor(array, address)
    return _make(context, builder, view_type(kind), native.data, cgutils.unpack_tuple(builder, native.shape))


def holds_lanes(view: Any) -> bool:
    """Whether this type of view has eight series side by side."""
    return view.entry == LANES


@intrinsic
def strips(typing: Any, view: Any) -> Any:
    """The same memory, with rows made of strips. For one series, the length of a row must be a multiple of eight."""
    result = _View(LANES, view.dims, view.spaced)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if holds_lanes(view):
            return args[0]
        *outer, length = _shape(builder, args[0])
        shape = [*outer, builder.udiv(length, length.type(WIDTH))]
        return _make(context, builder, result, builder.extract_value(args[0], 0), shape)

    return result(view), emit


@intrinsic
def floats(typing: Any, view: Any) -> Any:
    """The same memory as plain floats, with one more dimension for the series."""
    result = _View(types.float64, view.dims + 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        series = context.get_constant(types.intp, WIDTH if holds_lanes(view) else 1)
        return _make(context, builder, result, builder.extract_value(args[0], 0), [*_shape(builder, args[0]), series])

    return result(view), emit


@intrinsic
def column(typing: Any, matrix: Any, index: Any) -> Any:
    """``matrix[:, index]``"""
    result = _View(matrix.entry, 1, spaced=True)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.gep(builder.extract_value(args[0], 0), [args[1]])
        return _make(context, builder, result, first, _shape(builder, args[0]))

    return result(matrix, types.intp), emit


@intrinsic
def strip_of(typing: Any, view: Any, index: Any) -> Any:
    """The number of the strip that holds the entry ``index`` of a row of this view."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[1] if holds_lanes(view) else builder.udiv(args[1], args[1].type(WIDTH))

    return types.intp(view, types.intp), emit


@intrinsic
def strip_sum(typing: Any, view: Any, strip: Any) -> Any:
    """The sum of the entries in one strip of this view."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        partial = args[1]
        if holds_lanes(view):
            return partial
        while (half := partial.type.count // 2) >= 1:
            lower = shuffle(builder, partial, partial, list(range(half)))
            upper = shuffle(builder, partial, partial, list(range(half, 2 * half)))
            partial = builder.fadd(lower, upper)
        return builder.extract_element(partial, ir.IntType(32)(0))

    return view.entry(view, LANES), emit


@intrinsic
def transpose_tile(typing: Any, source: Any, i: Any, j: Any, out: Any) -> Any:
    """``out[j : j + 8, i : i + 8] = source[i : i + 8, j : j + 8].T``, for matrices of floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def address(matrix: Any, top: Any, down: int, left: Any) -> Any:
            pair = types.UniTuple(types.intp, 2)
            index = context.make_tuple(builder, pair, [builder.add(top, top.type(down)), left])
            return builder.bitcast(_locate(context, builder, (source, pair), matrix, index)[0], VECTOR.as_pointer())

        rows = [builder.load(address(args[0], args[1], down, args[2]), align=8) for down in range(WIDTH)]
        for bit in (1, 2, 4):  # exchange this bit of the row's number with the same bit of the column's
            upper = [lane - bit + WIDTH if lane & bit else lane for lane in range(WIDTH)]
            lower = [lane + WIDTH if lane & bit else lane + bit for lane in range(WIDTH)]
            rows = [shuffle(builder, rows[k & ~bit], rows[k | bit], lower if k & bit else upper) for k in range(WIDTH)]
        for down, row in enumerate(rows):
            apart(builder.store(row, address(args[3], args[2], down, args[1]), align=8), _what(out))
        return context.get_dummy_value()

    return types.void(source, types.intp, types.intp, out), emit


@intrinsic
def memory(typing: Any, address: Any, length: Any) -> Any:
    """A view of ``length`` floats at an address. This is how the loops read tensors without a copy."""
    result = _View(types.float64, 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _make(context, builder, result, builder.inttoptr(args[0], ir.DoubleType().as_pointer()), [args[1]])

    return result(types.intp, types.intp), emit


@intrinsic
def prefetch(typing: Any, view: Any, index: Any) -> Any:
    """Ask for the cache line of ``view[index]``, ahead of its use. An index outside the view does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(builder.extract_value(args[0], 0), [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        options = [cgutils.int32_t(option) for option in (0, 2, 1)]  # to read, into the second cache, as data
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *options])
        return context.get_dummy_value()

    return types.void(view, types.intp), emit
