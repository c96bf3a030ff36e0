"""The compiled engine for the CPU: one pass over the points, O(N d²) work.

The filter has a hand-written adjoint. Derivatives of the smoother and the sampler, and all second derivatives, come
from running the scan engine in the backward pass.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import scan
from ..system import Readout, Smoothed, System, Whitened, map_system
from .filtering import adjoint, forward
from .packing import LEARNED_TRANSITION, Packed, pack, padded
from .pair import forward_pair, places
from .series import SEGMENT, VECTORS, Series
from .smoothing import Report, propagator, smoother

SHORTCUTS_FROM = 256
"""The number of points from which the filter looks for a steady state, or takes the loop for two states."""


def _array(tensor: Tensor, batch: tuple[int, ...], dims: int, share: bool = False) -> np.ndarray:
    """A contiguous array with one batch dimension, of length 1 if the series may ``share`` an unbatched tensor."""
    array = tensor.numpy(force=True)
    shape = array.shape[array.ndim - dims :]
    if share and array.ndim == dims:
        batch = ()
    elif array.shape != (*batch, *shape):
        array = np.broadcast_to(array, (*batch, *shape)).copy()
    return np.ascontiguousarray(array).reshape(math.prod(batch), *shape)


def _series(system: System, packed: Packed, targets: Tensor, record: bool) -> tuple[Series, np.ndarray]:
    """The inputs with room for the filter's record, and the first states."""
    *_, points, columns = targets.shape
    batch, size, width = tuple(targets.shape[:-2]), packed.layout.size, packed.layout.width
    count, kept = math.prod(batch), points if record else 0
    states = np.zeros((*batch, width, width + padded(columns)))
    if system.mean is not None:
        states[..., :size, width : width + columns] = system.mean.numpy(force=True)
    if system.covariance is not None:
        states[..., :size, :size] = system.covariance.numpy(force=True)
    series = Series(
        packed.values(batch),
        _array(system.rows, batch, 1, share=True),
        _array(system.observed, batch, 1),
        _array(targets, batch, 2),
        np.empty((count, points, columns)),
        np.empty((count, kept)),
        np.empty((count, kept, width)),
    )
    return series, states.reshape(count, *states.shape[-2:])


def _scratch(square: tuple[int, ...], taped: bool = False) -> list[tuple[int, ...]]:
    """The shapes of ``work``, ``rows`` and ``tape`` for states of this shape."""
    return [(3, *square), (2, VECTORS, square[1]), (2 * SEGMENT * taped, *square)]


def _tensor(array: np.ndarray, batch: Sequence[int]) -> Tensor:
    return torch.from_numpy(array.reshape((*batch, *array.shape[1:])))


def _through_scan(
    function: Callable[..., Sequence[Tensor]], system: System, extras: int, inputs: Sequence[Tensor], grads: Any
) -> list[Tensor | None]:
    """Gradients of ``function(system, *inputs[:extras])`` in ``inputs``, which end with the system's tensors."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may be a function of another. Aliases keep each gradient to its direct part.
        aliases = [tensor.view_as(tensor) for tensor in inputs]
        slots = dict(zip(map(id, pack(system).tensors), aliases[extras:], strict=True))
        outputs = function(map_system(lambda tensor: slots.get(id(tensor), tensor), system), *aliases[:extras])
    pairs = [(out, grad) for out, grad in zip(outputs, grads, strict=False) if grad is not None and out.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    outs, seeds = zip(*pairs, strict=True)
    wanted = [alias for alias in aliases if alias.requires_grad]
    found = iter(torch.autograd.grad(outs, wanted, seeds, create_graph=again, allow_unused=True))
    return [next(found) if alias.requires_grad else None for alias in aliases]


class _Whiten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: System, packed: Packed, record: bool, targets: Tensor, *tensors: Tensor) -> Any:
        layout, batch, points = packed.layout, targets.shape[:-2], targets.shape[-2]
        series, states = _series(system, packed, targets, record)
        taped = record and layout.sections[-1] > layout.sections[LEARNED_TRANSITION]
        count, segments, resumed = len(states), -(-points // SEGMENT), system.covariance is not None
        saved = np.empty((count, segments if taped else 0, *states.shape[1:]))
        may_settle = points >= SHORTCUTS_FROM and packed.is_constant and not taped
        sources, logdets = np.zeros((count, segments if may_settle else 0), np.int64), np.zeros(count)
        work, arguments = points * states[0].size, (layout, series, resumed, saved, sources)
        if points >= SHORTCUTS_FROM and layout.size <= 2 and targets.shape[-1] == 1 and not (record or resumed):
            series.innovations.fill(0.0)
            forward_pair(count, work, [], places(layout), series, layout.width, states, logdets)
        else:
            forward(count, work, _scratch(states.shape[1:]), *arguments, states, logdets)

        innovations = _tensor(series.innovations, batch)
        mean = _tensor(states[:, : layout.size, layout.width : layout.width + targets.shape[-1]], batch)
        covariance = _tensor(states[:, : layout.size, : layout.size], batch)
        ctx.mark_non_differentiable(mean, covariance)
        ctx.save_for_backward(innovations, targets, *tensors)
        ctx.run = (
            system,
            packed,
            (count, work, [*_scratch(states.shape[1:], taped), (3, *states.shape[1:])], *arguments),
        )
        return innovations, _tensor(logdets, batch), mean, covariance

    @staticmethod
    def backward(ctx: Any, in_innovations: Tensor, in_logdet: Tensor, *_: Tensor) -> Any:
        system, packed, arguments = ctx.run
        _, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, None, None, *_through_scan(scan.whiten, system, 1, inputs, (in_innovations, in_logdet))
        batch, series = tuple(in_logdet.shape), arguments[4]
        in_values, in_targets = np.zeros(series.values.shape), np.zeros(series.targets.shape)
        adjoint(*arguments, _array(in_innovations, batch, 2), _array(in_logdet, batch, 0), in_values, in_targets)
        arrays = [in_targets.reshape(in_innovations.shape), *packed.unpack(in_values, batch)]
        grads = [
            torch.from_numpy(a) if need else None for a, need in zip(arrays, ctx.needs_input_grad[3:], strict=True)
        ]
        return None, None, None, *grads


class _ScanBackward(torch.autograd.Function):
    """Outputs computed by ``compiled()``, differentiated through the same function of the scan engine."""

    @staticmethod
    def forward(ctx: Any, compiled: Callable[[], Any], same: Any, system: System, extras: int, *inputs: Tensor) -> Any:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        ctx.same = same, system, extras
        return compiled()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        same, system, extras = ctx.same
        return None, None, None, None, *_through_scan(same, system, extras, ctx.saved_tensors, grads)


def whiten(system: System, targets: Tensor) -> Whitened:
    packed = pack(system)
    record = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (targets, *packed.tensors))
    return Whitened(*_Whiten.apply(system, packed, record, targets, *packed.tensors))


def smooth(system: System, targets: Tensor, readout: Readout) -> Smoothed:
    packed, batch = pack(system), tuple(targets.shape[:-2])

    def compiled() -> tuple[Tensor, ...]:
        series, states = _series(system, packed, targets, record=True)
        (count, points, columns), reads = series.targets.shape, (readout.points.shape[-1], readout.weights.shape[-2])
        means, variances = (count, *reads, columns), (count, *reads)
        results = [np.zeros(shape) for shape in (means, variances, means, variances, series.targets.shape)]
        results.append(np.zeros((count, points)))
        where = _array(readout.points, batch, 1, share=True), _array(readout.weights, batch, 3, share=True)
        resumed, report = system.covariance is not None, Report(*where, *results)
        scratch = [*_scratch(states.shape[1:]), (*reads, packed.layout.width)]
        smoother(
            count, points * states[0].size, scratch, packed.layout, series, resumed, states, report, readout.scores
        )
        return tuple(_tensor(result, batch) for result in results)

    def same(system: System, targets: Tensor, weights: Tensor) -> Smoothed:
        return scan.smooth(system, targets, readout._replace(weights=weights))

    return Smoothed(*_ScanBackward.apply(compiled, same, system, 2, targets, readout.weights, *packed.tensors))


def propagate(system: System, shocks: Tensor) -> Tensor:
    packed, batch = pack(system), tuple(shocks.shape[:-3])

    def compiled() -> Tensor:
        pushes, rows = _array(shocks, batch, 3), _array(system.rows, batch, 1, share=True)
        out = np.zeros((*pushes.shape[:2], pushes.shape[3]))
        scratch = [(2, packed.layout.size, padded(pushes.shape[3]))]
        propagator(len(out), pushes[0].size, scratch, packed.layout, packed.values(batch), rows, pushes, out)
        return _tensor(out, batch)

    return _ScanBackward.apply(compiled, lambda *args: [scan.propagate(*args)], system, 1, shocks, *packed.tensors)
