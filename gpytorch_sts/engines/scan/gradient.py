"""The filter with its gradient written out, which takes a fraction of the memory and the operations of autograd's.

``backwards.py`` derives the gradients in the state, the targets and the noise. The others follow from them:

    Q̄ = P̄⁻
    Ā = m̄⁻ mᵀ + (P̄⁻ + P̄⁻ᵀ) A P,   with m and P at the point before
    h̄ᵀ = P⁺ (m̄⁺ wᵀ − (P̄⁺ + P̄⁺ᵀ) k) − m⁺ (ē + kᵀ m̄⁺)ᵀ + k (e ēᵀ + 2 s s̄)

Higher derivatives, and torch's transforms, go through the filter's own operations instead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...foundation.transforms import active_transform, is_mapped
from .backwards import BackwardRun, Seeds
from .filtering import Filtered, State, Targets, filtered_states, run_filter
from .stretches import LENGTH, Stretches


class _Inputs(NamedTuple):
    """Something for each differentiable input of the filter."""

    transition: Any
    shock: Any
    initial: Any
    loading: Any
    noise: Any
    targets: Any

    @classmethod
    def of(cls, stretches: Stretches, targets: Tensor) -> "_Inputs":
        transition, shock, initial, loading, noise, _ = stretches
        return cls(transition.matrices, shock.matrices, initial, loading, noise, targets)

    def put_into(self, stretches: Stretches) -> Stretches:
        transition = stretches.transition._replace(matrices=self.transition)
        shock = stretches.shock._replace(matrices=self.shock)
        return Stretches(transition, shock, self.initial, self.loading, self.noise, stretches.missing)


def differentiable_filter(stretches: Stretches, first_mean: Tensor, targets: Tensor) -> Filtered:
    """``run_filter``, of whose results the errors and the variances may be differentiated."""
    if active_transform():
        return run_filter(stretches, first_mean, Targets(targets))
    with torch.no_grad():
        filtered = run_filter(stretches, first_mean, Targets(targets))
    errors, variances = _Filter.apply(stretches, first_mean, filtered, *_Inputs.of(stretches, targets))
    return filtered._replace(errors=errors, variances=variances)


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stretches: Stretches, first_mean: Tensor, filtered: Filtered, *inputs: Tensor) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.run = stretches, first_mean, filtered
        return filtered.errors.detach(), filtered.variances.detach()  # aliases, or ctx would hold its own results

    @staticmethod
    def backward(ctx: Any, in_errors: Tensor, in_variances: Tensor) -> Any:
        stretches, first_mean, filtered = ctx.run
        inputs = _Inputs(*ctx.saved_tensors)
        wanted = _Inputs(*ctx.needs_input_grad[3:])
        if torch.is_grad_enabled() or is_mapped(in_errors) or is_mapped(in_variances):
            return None, None, None, *_by_autograd(stretches, first_mean, inputs, (in_errors, in_variances))
        seeds = Seeds(in_errors, in_variances, filtered.errors / filtered.variances)
        return None, None, None, *_by_hand(stretches, inputs.targets, filtered, seeds, wanted)


def _by_autograd(
    stretches: Stretches, first_mean: Tensor, inputs: _Inputs, seeds: Sequence[Tensor]
) -> list[Tensor | None]:
    """Run the filter again, and differentiate its operations."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may be a function of another. Aliases keep each gradient to its direct part.
        aliases = _Inputs(*(tensor.view_as(tensor) for tensor in inputs))
        filtered = run_filter(aliases.put_into(stretches), first_mean, Targets(aliases.targets))
    results = [filtered.errors, filtered.variances] if filtered.variances.requires_grad else [filtered.errors]
    learned = [alias for alias in aliases if alias.requires_grad]
    gradients = iter(torch.autograd.grad(results, learned, seeds[: len(results)], create_graph=create_graph))
    return [next(gradients) if alias.requires_grad else None for alias in aliases]


def _by_hand(stretches: Stretches, targets: Tensor, filtered: Filtered, seeds: Seeds, wanted: _Inputs) -> _Inputs:
    run = BackwardRun(stretches, filtered, seeds)
    in_transition = torch.zeros_like(stretches.transition.matrices) if wanted.transition else None
    in_shock = torch.zeros_like(stretches.shock.matrices) if wanted.shock else None
    in_loading = []
    states = [filtered.start]
    if wanted.transition or wanted.loading:
        states += filtered_states(stretches, filtered.start, Targets(targets))

    for step in reversed(range(LENGTH)):
        if wanted.loading:
            in_loading.append(_in_loading(run, states[step + 1], filtered, seeds, step))
        del states[step + 1 :]
        run.undo_update(step)
        if in_shock is not None:
            in_shock.index_add_(0, stretches.shock.rows[:, step], run.in_covariance)
        if in_transition is not None:
            table = stretches.transition
            in_transition.index_add_(0, table.rows[:, step], _in_transition(run, states[step], table.at(step)))
        run.undo_prediction(step)

    return _Inputs(
        transition=in_transition,
        shock=in_shock,
        initial=run.in_covariance.unflatten(0, (stretches.series, -1))[:, 0],
        loading=torch.cat(in_loading[::-1], 1) if wanted.loading else None,
        noise=run.in_noise if wanted.noise else None,
        targets=run.in_targets if wanted.targets else None,
    )


def _in_transition(run: BackwardRun, before: State, transition: Tensor) -> Tensor:
    """Ā, while the run holds m̄⁻ and P̄⁻."""
    through_covariance = (run.in_covariance + run.in_covariance.mT) @ transition @ before.covariance
    return through_covariance.baddbmm_(run.in_mean, before.mean.mT)


def _in_loading(run: BackwardRun, updated: State, filtered: Filtered, seeds: Seeds, step: int) -> Tensor:
    """h̄, while the run holds m̄⁺ and P̄⁺."""
    gain = filtered.gains[:, step, :, None]
    error = filtered.errors[:, step, None]
    variance = filtered.variances[:, step, None]
    in_error = seeds.in_errors[:, step, None]
    in_variance = seeds.in_variances[:, step, None]

    in_target = in_error + gain.mT @ run.in_mean
    through_state = run.in_mean @ (error / variance).mT - (run.in_covariance + run.in_covariance.mT) @ gain
    along_gain = error @ in_error.mT + 2 * variance.nan_to_num(posinf=0.0) * in_variance
    return (updated.covariance @ through_state - updated.mean @ in_target.mT + gain * along_gain).mT
