"""The engine made of batched torch operations: any device, derivatives of any order, O(N d³) work."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import any_true, broadcast, take
from . import prefix
from .system import Readout, Smoothed, System, Whitened, block_diagonal, dense, dense_shock, loadings

MAX_ELEMENTS = 10**8
"""The largest ``batch × N × d²`` on the CPU. About 25 tensors of this size are alive during a backward pass."""


class _Filtered(NamedTuple):
    """Everything is ``(*batch, N, ·, ·)``."""

    loading: Tensor
    gain: Tensor
    precision: Tensor
    errors: Tensor
    mean: Tensor
    covariance: Tensor
    transition: Tensor
    failed: Tensor


def _per_point(table: Tensor, rows: Tensor) -> Tensor:
    return take(table, rows, -3) if table.shape[-3] > 1 else table.expand(*table.shape[:-3], rows.shape[-1], -1, -1)


def _transitions(system: System) -> Tensor:
    device = system.noise.device
    return _per_point(block_diagonal([dense(block.transition, device) for block in system.blocks]), system.rows)


def _observe(covariance: Tensor, h: Tensor, noise: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Precision of the error, gain and new covariance. Joseph's form keeps its digits after a long gap."""
    spread = covariance @ h.mT
    precision = seen / torch.where(seen, h @ spread + noise, 1.0)
    gain = spread * precision
    updated = covariance - gain * spread.mT
    excess = updated @ h.mT - gain * noise
    excess = excess - 0.5 * gain * (h @ excess)
    return precision, gain, updated - excess * gain.mT - gain * excess.mT


@torch.no_grad()
def _reference(transition: Tensor, shock: Tensor, initial: Tensor) -> Tensor:
    """A diagonal covariance of the size that one or two steps produce, positive for every state that varies."""

    def typical(covariance: Tensor) -> Tensor:
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        return torch.where(diagonal > 0, diagonal, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num()

    variance = typical(shock + (transition * typical(shock)[..., None, :]) @ transition.mT)
    return torch.diag_embed(torch.where(variance > 0, variance, initial.diagonal(dim1=-2, dim2=-1)))


def _earlier_covariances(a: Tensor, q: Tensor, initial: Tensor, h: Tensor, noise: Tensor, seen: Tensor) -> Tensor:
    """The filtered covariance at the point before each point.

    A step of the scan conditions on the previous state being known. With little or no noise that can leave an
    observation without variance, so there the recursion is expanded around a reference covariance instead of zero.
    """
    reference = _reference(a, q, initial)
    certain = seen & (h @ q @ h.mT + noise < 1e-4 * (h @ reference @ h.mT))
    shifted = any_true(certain)
    if shifted:
        reference = reference * certain.any(-3, keepdim=True)
        q, initial = q + a @ reference @ a.mT, initial - reference
    precision, gain, offset = _observe(q, h, noise, seen)
    ahead = h @ a
    information = ahead.mT * ahead * precision
    earlier = prefix.riccati(initial, a - gain * ahead, offset - reference if shifted else offset, information)
    earlier = 0.5 * (earlier + earlier.mT)
    return earlier + reference if shifted else earlier


def _filter(system: System, targets: Tensor) -> _Filtered:
    device, size = targets.device, system.size
    elements = targets.shape[:-1].numel() * size**2
    if device.type == "cpu" and elements > MAX_ELEMENTS:
        raise ValueError(
            f"The 'scan' engine would need tensors of batch × N × states² = {elements:,} numbers, over its limit of "
            f"{MAX_ELEMENTS:,} on the CPU. Use fewer points or states. The 'sequential' engine has no such limit for "
            "the likelihood, its gradient, and predictions under torch.no_grad()."
        )
    a = _transitions(system)
    q = _per_point(block_diagonal([dense_shock(block, device) for block in system.blocks]), system.rows)
    if system.covariance is None:
        initial = block_diagonal([dense(block.initial, device) for block in system.blocks])
    else:
        initial = system.covariance[..., None, :, :]
    h = loadings(system)[..., None, :]
    noise, seen = system.noise[..., None, None], system.observed[..., None, None]

    predicted = a @ _earlier_covariances(a, q, initial, h, noise, seen) @ a.mT + q
    precision, gain, covariance = _observe(predicted, h, noise, seen)
    vanished = (noise == 0) & (precision > 1e15 * precision.roll(1, -3)) & seen.roll(1, -3)
    vanished[..., 0, :, :] = False
    failed = seen & ~((precision > 0) & precision.isfinite()) | vanished

    y = targets[..., None, :]
    pushed = torch.where(seen, gain, predicted @ h.mT) * y
    closed = a - gain * (h @ a)
    first = y.new_zeros(size, y.shape[-1]) if system.mean is None else system.mean
    earlier = prefix.affine(first[..., None, :, :], closed, pushed)
    errors = y - h @ a @ earlier
    return _Filtered(h, gain, precision, errors, closed @ earlier + pushed, covariance, a, failed)


def whiten(system: System, targets: Tensor) -> Whitened:
    filtered = _filter(system, targets)
    seen = system.observed[..., None, None]
    precision = torch.where(seen, filtered.precision, 1.0)
    innovations = (filtered.errors * precision.sqrt() * seen).squeeze(-2)
    logdet = -precision.log().masked_fill(filtered.failed, torch.nan).sum((-3, -2, -1))
    last = (system.observed * torch.arange(targets.shape[-2], device=targets.device)).amax(-1, keepdim=True)
    mean, covariance = (take(part.detach(), last, -3).squeeze(-3) for part in (filtered.mean, filtered.covariance))
    return Whitened(innovations, logdet.expand(innovations.shape[:-2]), mean, covariance)


def smooth(system: System, targets: Tensor, readout: Readout) -> Smoothed:
    h, gain, precision, errors, mean, covariance, a, failed = _filter(system, targets)
    precision = precision.masked_fill(failed.any(-3, keepdim=True), torch.nan)
    ahead = h @ a
    left = torch.eye(system.size, dtype=a.dtype, device=a.device) - gain * h
    share = system.noise[..., None, None] * precision  # after a long gap, only this holds the digits along the gain
    backward = ((left + (share * gain - left @ gain) * h) @ a).mT.flip(-3)
    pull = torch.where(system.observed[..., None, None], errors * precision, targets[..., None, :])
    zero = errors.new_zeros(())
    score = prefix.affine(zero.expand(1, *mean.shape[-2:]), backward, (ahead.mT * pull).flip(-3)).flip(-3)
    curvature = (ahead.mT * ahead * precision).flip(-3)
    curvature = prefix.lyapunov(zero.expand(1, *a.shape[-2:]), backward, curvature).flip(-3)
    solved = (errors * precision - gain.mT @ score).squeeze(-2)
    diagonal = (precision + gain.mT @ curvature @ gain)[..., 0, 0]

    mean, covariance, score, curvature = (take(x, readout.points, -3) for x in (mean, covariance, score, curvature))
    weights = readout.weights.expand(*readout.weights.shape[:-3], readout.points.shape[-1], -1, -1)
    spread = weights if readout.scores else weights @ covariance
    filtered_mean, filtered_variance = weights @ mean, (spread * weights).sum(-1)
    shift, gained = spread @ score, (spread @ curvature * spread).sum(-1)
    smoothed = (shift, gained) if readout.scores else (filtered_mean + shift, filtered_variance - gained)
    batch = broadcast(solved.shape[:-2], shift.shape[:-3])
    results = (*smoothed, filtered_mean, filtered_variance, solved, diagonal)
    return Smoothed(*(x.expand(*batch, *x.shape[-k:]) for x, k in zip(results, (3, 2, 3, 2, 2, 1), strict=True)))


def propagate(system: System, shocks: Tensor) -> Tensor:
    a = _transitions(system)
    states = a @ prefix.affine(shocks.new_zeros(1, *shocks.shape[-2:]), a, shocks) + shocks
    return (loadings(system)[..., None, :] @ states).squeeze(-2)
