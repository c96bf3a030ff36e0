"""Ranges for the compiled loops, which are only a counter and a limit.

numba's ``range`` allows any step, and carries a second counter through every loop. In loops of a dozen turns that
takes a good part of the time, both to run and to compile.
"""

from collections.abc import Iterable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model, type_callable


def up(*limits: int) -> Iterable[int]:
    """``up(stop)`` or ``up(start, stop)``"""
    return range(*limits)


def down(*limits: int) -> Iterable[int]:
    """The numbers of ``up``, from the last to the first."""
    return reversed(range(*limits))


class _Counter(types.SimpleIteratorType):
    def __init__(self, step: int) -> None:
        self.step = step
        super().__init__(f"gpytorch_sts.Counter({step})", types.intp)


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Counter) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.intp)), ("limit", types.intp)])


type_callable(up)(lambda _: lambda first, second=None: _Counter(1))
type_callable(down)(lambda _: lambda first, second=None: _Counter(-1))


@lower_builtin(up, types.VarArg(types.Integer))
@lower_builtin(down, types.VarArg(types.Integer))
def _start(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    limits = [context.cast(builder, *pair, types.intp) for pair in zip(args, signature.args, strict=True)]
    stop = limits[-1]
    start = limits[0] if len(limits) == 2 else stop.type(0)
    counter = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    if signature.return_type.step > 0:
        counter.next = cgutils.alloca_once_value(builder, start)
        counter.limit = stop
    else:
        counter.next = cgutils.alloca_once_value(builder, builder.sub(stop, stop.type(1)))
        counter.limit = start
    return counter._getvalue()


@lower_builtin("iternext", _Counter)
@iternext_impl(RefType.UNTRACKED)
def _count(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    step = signature.args[0].step
    place = builder.extract_value(args[0], 0)
    value = builder.load(place)
    result.set_valid(builder.icmp_signed("<" if step > 0 else ">=", value, builder.extract_value(args[0], 1)))
    result.yield_(value)
    builder.store(builder.add(value, value.type(step), flags=["nsw"]), place)
