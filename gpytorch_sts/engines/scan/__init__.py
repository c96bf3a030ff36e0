"""The engine made of batched torch operations: any device, any transform, derivatives of any order.

It does O(N d³) work in O(log N) operations, and never waits for a value from the device. In the order of reading:

    stretches   cuts the points into short stretches, which run side by side
    filtering   the filter along the stretches, and from one to the next
    guess       the covariance from which each stretch is first run
    prefix      the scans that carry a state from stretch to stretch
    backwards   the pass back through time, for the smoother and the gradient
    gradient    the filter's gradient in the system
"""

import torch
from torch import Tensor

from ...foundation.tensors import take
from .. import diffuse
from ..system import Flat, Readout, Smoothed, System, Terms, Whitened
from .backwards import BackwardRun, Seeds
from .filtering import Filtered, State, Targets, filtered_states, run_filter
from .gradient import differentiable_filter
from .prefix import Products
from .stretches import LENGTH, Cut, Stretches

MAX_ELEMENTS = 10**8
"""The largest ``batch × N × d²`` on the CPU. A training step holds about four tensors of this size."""
_VANISHED = 1e-15
"""Without noise, a variance below this share of the one at the point before is what rounding has left of zero."""


def whiten(system: System, targets: Tensor) -> Whitened:
    cut, stretches, values, filtered = _filter(system, targets)
    innovations, logdet = _standardized(cut, stretches, filtered)
    mean, covariance = _last_observed_state(stretches, filtered.start, values)
    return Whitened(innovations, logdet, cut.with_batch(mean), cut.with_batch(covariance))


def integrate(system: System, targets: Tensor, flat: Flat | None) -> Terms:
    """The density has no use for the last state, which ``whiten`` takes trouble over."""
    return diffuse.integrate(_innovations_and_logdet, system, targets, flat)


def _innovations_and_logdet(system: System, targets: Tensor) -> tuple[Tensor, Tensor]:
    cut, stretches, _, filtered = _filter(system, targets)
    return _standardized(cut, stretches, filtered)


def _cut(system: System, targets: Tensor) -> Cut:
    """Of ``targets (*batch, N, c)``, which have the whole batch."""
    elements = targets.shape[:-1].numel() * system.size**2
    if targets.device.type == "cpu" and elements > MAX_ELEMENTS:
        raise ValueError(
            f"The 'scan' engine would need tensors of batch × N × states² = {elements:,} numbers, over its limit of "
            f"{MAX_ELEMENTS:,} on the CPU. Use fewer points or states. The 'sequential' engine has no such limit, but "
            "it leaves second derivatives and torch's transforms to this one."
        )
    return Cut(targets.shape[:-2], targets.shape[-2])


def _first_mean(cut: Cut, system: System, targets: Tensor) -> Tensor:
    if system.mean is None:
        return cut.by_series(targets.new_zeros(system.size, targets.shape[-1]))
    return cut.by_series(system.mean.detach())


def _filter(system: System, targets: Tensor) -> tuple[Cut, Stretches, Tensor, Filtered]:
    cut = _cut(system, targets)
    stretches = cut.stretches(system)
    values = cut.split(targets)
    return cut, stretches, values, differentiable_filter(stretches, _first_mean(cut, system, targets), values)


def _failed(cut: Cut, stretches: Stretches, filtered: Filtered) -> Tensor:
    """``(*batch,)``: whether an observation of the series has a variance that is not positive and finite."""
    variances = cut.joined(filtered.variances.detach()).squeeze(-1)
    earlier = torch.nn.functional.pad(variances.nan_to_num(posinf=0.0), (1, -1))
    least = _VANISHED * earlier * (cut.joined(stretches.noise).squeeze(-1) == 0)
    is_sound = (variances > least) & (variances < torch.inf)
    return (is_sound == cut.joined(stretches.missing).squeeze(-1)).any(-1)  # a missing point's is infinite


def _standardized(cut: Cut, stretches: Stretches, filtered: Filtered) -> tuple[Tensor, Tensor]:
    """The innovations e / √s, and log |Σ| = Σₙ log sₙ."""
    innovations = filtered.errors * filtered.variances.rsqrt()
    logdet = filtered.variances.masked_fill(stretches.missing, 1.0).log().view(*cut.batch, -1).sum(-1)
    return cut.joined(innovations), logdet.masked_fill(_failed(cut, stretches, filtered), torch.nan)


@torch.no_grad()
def _last_observed_state(stretches: Stretches, start: State, targets: Tensor) -> State:
    """Of each series. Only the stretch that holds its last observation is run again."""
    observed = ~stretches.missing.reshape(stretches.series, -1)
    places = torch.arange(observed.numel(), device=observed.device).view(observed.shape)
    last = torch.where(observed, places, places[:, :1]).amax(-1)
    chosen = last // LENGTH
    start = State(start.mean[chosen], start.covariance[chosen])
    states = filtered_states(stretches.select(chosen), start, Targets(targets[chosen]))
    steps = (last % LENGTH)[:, None]
    return State(*(take(torch.stack(part, 1).detach(), steps, -3).squeeze(1) for part in zip(*states, strict=True)))


def smooth(system: System, targets: Tensor, readout: Readout) -> Smoothed:
    """The smoother of Bryson and Frazier, which needs no inverse of a state's covariance.

    The later observations have a log density whose gradient in the filtered mean m⁺ is the score r, and whose
    curvature is −N. Given all the data, the state has the mean m⁺ + P⁺ r and the covariance P⁺ − P⁺ N P⁺. With
    G = I − k h, a point adds to them as

        r⁻ = Gᵀ r⁺ + hᵀ e / s,    N⁻ = Gᵀ N⁺ G + hᵀ h / s.

    That is the backward pass for ē = −e / s and s̄ = 1 / s, without its terms in w. Its ȳ is then −Σ⁻¹ y, and its r̄ is
    the diagonal of Σ⁻¹. A tilt takes the place of e / s at a point that is not observed.
    """
    cut = _cut(system, targets)
    stretches = cut.stretches(system)
    values = cut.split(targets)
    tilts = values * stretches.missing
    filtered = run_filter(stretches, _first_mean(cut, system, targets), Targets(values, tilts))

    def at_points(by_step: list[Tensor]) -> Tensor:
        return take(cut.joined(torch.stack(by_step, 1)), readout.points, -3)

    states = filtered_states(stretches, filtered.start, Targets(values, tilts))
    mean, covariance = (at_points(list(part)) for part in zip(*states, strict=True))

    precisions = filtered.variances.reciprocal()
    run = BackwardRun(stretches, filtered, Seeds(-(filtered.errors * precisions + tilts), precisions, None))
    scores: list[Tensor] = []
    curvatures: list[Tensor] = []
    for step in reversed(range(LENGTH)):
        scores.insert(0, run.in_mean)
        curvatures.insert(0, run.in_covariance)
        run.undo_update(step)
        run.undo_prediction(step)

    weights = readout.weights.expand(*readout.weights.shape[:-3], readout.points.shape[-1], -1, -1)
    spread = weights if readout.scores else weights @ covariance
    filtered_mean = weights @ mean
    filtered_variance = (spread * weights).sum(-1).expand(filtered_mean.shape[:-1])
    shift = spread @ at_points(scores)
    explained = (spread @ at_points(curvatures) * spread).sum(-1)
    failed = _failed(cut, stretches, filtered)[..., None]
    return Smoothed(
        mean=shift if readout.scores else filtered_mean + shift,
        variance=explained if readout.scores else filtered_variance - explained,
        filtered_mean=filtered_mean,
        filtered_variance=filtered_variance,
        solved=cut.joined(-run.in_targets * ~stretches.missing),
        precision=cut.joined(run.in_noise).squeeze(-1).masked_fill(failed, torch.nan),
    )


def propagate(system: System, shocks: Tensor) -> Tensor:
    """z ← A z + shock is one scan, with every point as a step."""
    *batch, points, size, columns = shocks.shape
    cut = Cut(torch.Size(batch), points)
    stretches = cut.stretches(system)
    rows = cut.joined(stretches.transition.rows).flatten()
    transitions = stretches.transition.matrices.index_select(0, rows)
    pushes = shocks.reshape(-1, size, columns)
    earlier = Products.of(transitions, stretches.series).forwards(torch.zeros_like(pushes[::points]), pushes)
    states = torch.baddbmm(pushes, transitions, earlier).view(shocks.shape)
    return (cut.joined(stretches.loading)[..., None, :] @ states).squeeze(-2)
