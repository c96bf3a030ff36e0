"""Explicit SIMD for numba: four neighbouring entries of a matrix row as one value.

LLVM vectorises short loops well only when it knows their length, which would take one compilation for each state
size. With explicit lanes, one compilation serves every model. No fast-math flag is set anywhere.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

if config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gpytorch_sts.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of ``matrix[i, j : j + WIDTH]``, checked when numba's bounds checks are on."""
    builder.function.attributes.add("optsize")  # or LLVM unrolls every loop, which doubles the time to compile
    kind = signature.args[0]
    matrix = context.make_array(kind)(context, builder, args[0])
    i, j = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
    check = context.enable_boundscheck
    if check:
        cgutils.get_item_pointer(context, builder, kind, matrix, [i, builder.add(j, j.type(WIDTH - 1))], False, True)
    pointer = cgutils.get_item_pointer(context, builder, kind, matrix, [i, j], False, check)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order))


def _spread(builder: Any, value: Any) -> Any:
    """Lanes as they are, or a number in every lane."""
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, single, single, [0] * WIDTH)


@intrinsic
def load(typing: Any, matrix: Any, i: Any, j: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(matrix, i, j), emit


@intrinsic
def store(typing: Any, matrix: Any, i: Any, j: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_spread(builder, args[3]), _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(matrix, i, j, value), emit


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    """``a b``, for floats or lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*(_spread(builder, arg) for arg in args))

    return _LANES(a, b), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a b + c``, for floats or lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
        return builder.call(function, [_spread(builder, arg) for arg in args])

    return _LANES(a, b, c), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(lane)) for lane in range(WIDTH))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(value), emit


@intrinsic
def transpose(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the square with these four rows."""
    result = types.UniTuple(_LANES, WIDTH)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = [[_shuffle(builder, args[k], args[k + 1], [i, i + 4, i + 2, i + 6]) for k in (0, 2)] for i in (0, 1)]
        columns = [
            _shuffle(builder, pairs[i][0], pairs[i][1], [j, j + 1, j + 4, j + 5]) for j in (0, 2) for i in (0, 1)
        ]
        return context.make_tuple(builder, result, columns)

    return result(a, b, c, d), emit
