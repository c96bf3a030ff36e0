"""Where the flat prior starts, and the ordinary size of each state, in which the flat directions are measured.

No result depends on these sizes. They only keep the augmented filter well conditioned in any units.
"""

import torch
from torch import Tensor

from ..engines.system import Block, Entry, Matrix
from ..foundation.tensors import any_true, join
from .layout import places_and_copies
from .process import Process
from .term import Term
from .timeline import Spacing, Timeline, first_observed


def not_before(process: Process, x: Tensor, first: Tensor) -> Tensor:
    """``x``, with the times before ``first`` moved up to it. If there are none, this is ``x`` itself."""
    if not any_true(process.times(x) < first) or not process.time_columns:
        return x
    is_time = torch.tensor([column in process.time_columns for column in range(x.shape[-1])], device=x.device)
    return torch.where(is_time & (x < first[..., None]), first[..., None], x)


def anchored(process: Process, x: Tensor, observed: Tensor) -> Tensor:
    """``x`` with the missing rows at its start moved up to the first observation, where a flat prior starts."""
    if not process.has_flat or not any_true(~observed):
        return x
    times = Timeline(process.times(x)).given  # refuses NaN times, which a comparison would let through
    return not_before(process, x, first_observed(times, observed))


def with_variances(blocks: list[Block], variances: Tensor) -> list[Block]:
    """The blocks with independent initial states of these variances ``(*batch, d)``."""
    remaining = iter(variances.split(1, -1))
    result = []
    for block in blocks:
        states = range(len(block.loading))
        initial = [[next(remaining) if i == j else 0.0 for j in states] for i in states]
        result.append(block._replace(initial=initial))
    return result


def _positive(values: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(values > 0, values, otherwise)


def _typical_noise(noise: Tensor, observed: Tensor) -> Tensor:
    """The geometric mean of the positive noises at the observations, which a few huge ones hardly move."""
    if noise.shape[-1] == 1:
        return noise
    counted = observed & (noise > 0)
    count = counted.sum(-1, keepdim=True)
    mean_log = torch.where(counted, noise, 1.0).log().sum(-1, keepdim=True) / count.clamp_min(1)
    return mean_log.exp() * (count > 0)


def _diagonal_entry(matrix: Matrix, index: int) -> tuple[Entry, object]:
    """An entry of the diagonal, and a key that it shares with the entries that are the same tensor."""
    if isinstance(matrix, Tensor):
        return matrix[..., index, index], (id(matrix), index)
    return matrix[index][index], id(matrix[index][index])


def _growth(term: Term, spacing: Spacing) -> tuple[Entry, list[bool], list[int]]:
    """Roughly the variance that a copy of a term gains between observations.

    With it come, for each of the term's states, whether it is a rate and which copy it is in.
    """

    rates = term.factors[0].component.rates if term.flat else ()
    are_rates: list[bool] = []
    gains: dict[object, Entry] = {}  # blocks that repeat one variance count once, which is near enough
    blocks = term.blocks(lambda factor: spacing.span(factor.component))
    for block in blocks:
        for index, loading in enumerate(block.loading):
            is_rate = index in rates
            are_rates.append(is_rate)
            if is_rate or isinstance(loading, Tensor) or loading != 0:
                variance, key = _diagonal_entry(block.initial if block.shock is None else block.shock, index)
                if (key, is_rate) not in gains:
                    gains[key, is_rate] = variance * (spacing.gap if is_rate else loading) ** 2
    states = list(places_and_copies([len(block.loading) for block in blocks], term.copies))
    return sum(gains.values()), [are_rates[place] for place, _ in states], [copy for _, copy in states]


def _sizes_of_copies(term: Term, x: Tensor, step_variance: Tensor, observed: Tensor) -> Tensor:
    """``(*batch, R)``. Outputs have units of their own, so each copy is measured by the rows that see it."""
    counted = observed & (step_variance > 0)
    precisions = torch.where(counted, 1 / step_variance, 0.0)
    if term.mixing is None:
        information = precisions.sum(-1, keepdim=True)
        count = counted.sum(-1, keepdim=True)
    else:
        loadings = term.mixing.loadings
        index = term.mixing.output_of(x)
        information = (term.mixing.sums_by_output(precisions, index)[..., None] * loadings.square()).sum(-2)
        count = (term.mixing.sums_by_output(counted.double(), index)[..., None] * (loadings != 0)).sum(-2)
    return _positive(information / count.clamp_min(1), 1.0).rsqrt()


@torch.no_grad()
def ordinary_sizes(process: Process, timeline: Timeline, x: Tensor, noise: Tensor, observed: Tensor) -> Tensor:
    """``(*batch, d)``: how far each state must move to change an observation by about one step's deviation.

    The arguments are in the order of time.
    """
    spacing = timeline.spacing(observed)
    if process.largest_ordinary_noise is not None:
        noise = noise.clamp_max(process.largest_ordinary_noise)
    step_variance = noise if process.mixings else _typical_noise(noise, observed)
    copies = []  # which each state is in
    effects = []  # of a unit of each state on an observation
    for term in process.terms:
        growth, are_rates, of_states = _growth(term, spacing)
        effect = torch.where(torch.tensor(are_rates, device=x.device), spacing.gap, 1.0)
        regressors = term.regressors(x)
        if regressors is not None:
            mean_squares = (regressors.square() * observed[..., None]).sum(-2) / spacing.count
            growth = growth * mean_squares.sum(-1, keepdim=True)
            effect = (_positive(mean_squares, 1.0).sqrt()[..., None] * effect[..., None, :]).flatten(-2)
            of_states = of_states * regressors.shape[-1]
        if term.mixing is not None:
            growth = growth * term.mixing.covariance(x, x, paired=True).clamp_min(0)
        step_variance = step_variance + growth
        effects.append(effect)
        copies.append(of_states)
    if not process.mixings:
        return _positive(step_variance, 1.0).sqrt() / join(*effects)
    sizes = [
        _sizes_of_copies(term, x, step_variance, observed)[..., of_states]
        for term, of_states in zip(process.terms, copies, strict=True)
    ]
    return join(*sizes) / join(*effects)
