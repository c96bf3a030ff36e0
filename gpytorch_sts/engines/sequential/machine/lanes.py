"""Eight float64 numbers as one value, on which arithmetic takes one SIMD instruction.

LLVM vectorises short loops well only when it knows their length, which would take one compilation for each number of
states. With explicit lanes, one compilation serves every model.

Compiled code uses lanes as it does a float: with ``+ - * /``, comparisons, ``abs``, ``math.sqrt`` and ``math.log``. A
float that meets lanes stands for itself in each of them. A branch becomes ``where`` or ``anywhere``. The one liberty
that LLVM may take is to fuse a product with a sum.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

if config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

WIDTH = 8
"""One register of AVX-512. On other processors LLVM uses several shorter ones."""

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class Lanes(types.Type):
    """numba's type for the eight numbers."""

    def __init__(self) -> None:
        super().__init__(name="gpytorch_sts.Lanes")

    def unify(self, context: Any, other: Any) -> Any:
        """A sum may start as the float 0.0, and go on as lanes."""
        return self if isinstance(other, types.Float) else None


class Mask(types.Type):
    """numba's type for the result of comparing lanes."""

    def __init__(self) -> None:
        super().__init__(name="gpytorch_sts.Mask")


LANES = Lanes()
MASK = Mask()
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(Mask)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emit the vector of the lanes numbered in ``order``. Those of ``second`` count on from ``WIDTH``."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


@lower_cast(types.Float, Lanes)
def _repeat(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * WIDTH)


def _define(function: Any, count: int, emit: Callable[..., Any], operand: Any = LANES, result: Any = LANES) -> None:
    """Give ``function`` of ``count`` arguments a meaning for lanes. ``emit(builder, *operands)`` writes its code."""

    def result_type(*kinds: Any) -> Any:
        fits = all(kind in (operand, types.float64) for kind in kinds)
        return result(*kinds) if fits and operand in kinds else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, value, kind, operand) for value, kind in pairs))

    if count == 1:
        type_callable(function)(lambda _: lambda x: result_type(x))
        lower_builtin(function, type(operand))(lower)
        return
    type_callable(function)(lambda _: lambda x, y: result_type(x, y))
    lower_builtin(function, type(operand), type(operand))(lower)
    lower_builtin(function, type(operand), types.Float)(lower)
    lower_builtin(function, types.Float, type(operand))(lower)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=("contract",))


def _library(name: str) -> Callable[..., Any]:
    def emit(builder: Any, operand: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [operand])

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_define(operator.add, 2, _instruction("fadd"))
_define(operator.iadd, 2, _instruction("fadd"))
_define(operator.sub, 2, _instruction("fsub"))
_define(operator.isub, 2, _instruction("fsub"))
_define(operator.mul, 2, _instruction("fmul"))
_define(operator.imul, 2, _instruction("fmul"))
_define(operator.truediv, 2, _instruction("fdiv"))
_define(operator.neg, 1, _instruction("fneg"))
_define(abs, 1, _library("fabs"))
_define(math.sqrt, 1, _library("sqrt"))
_define(math.log, 1, _library("log"))
_define(operator.lt, 2, _comparison("<"), result=MASK)
_define(operator.gt, 2, _comparison(">"), result=MASK)
_define(operator.eq, 2, _comparison("=="), result=MASK)
_define(operator.ne, 2, lambda builder, left, right: builder.fcmp_unordered("!=", left, right), result=MASK)
_define(operator.and_, 2, lambda builder, left, right: builder.and_(left, right), operand=MASK, result=MASK)
_define(operator.or_, 2, lambda builder, left, right: builder.or_(left, right), operand=MASK, result=MASK)


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """``chosen if condition else otherwise``, lane by lane."""
    result = LANES if condition == MASK or LANES in (chosen, otherwise) else types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if_true = context.cast(builder, args[1], chosen, result)
        if_false = context.cast(builder, args[2], otherwise, result)
        return builder.select(args[0], if_true, if_false)

    return result(condition, chosen, otherwise), emit


@intrinsic
def anywhere(typing: Any, condition: Any) -> Any:
    """Whether a condition holds in some lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if condition != MASK:
            return args[0]
        bits = builder.bitcast(args[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), emit


def _shift(distance: int) -> Any:
    @intrinsic
    def shifted(typing: Any, first: Any, second: Any) -> Any:
        order = list(range(distance, distance + WIDTH))
        return LANES(LANES, LANES), lambda context, builder, _, args: shuffle(builder, args[0], args[1], order)

    return shifted


right_neighbours = _shift(1)
"""Of the lanes of the first argument, which the second continues."""
left_neighbours = _shift(WIDTH - 1)
"""Of the lanes of the second argument, which continues the first."""
