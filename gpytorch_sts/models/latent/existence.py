"""Whether the posterior under a flat prior has a finite mode.

It has none if the flat states can move in a direction that makes some observations ever more likely, and no other less:
down for a series of zero counts, say. That depends only on the side to which each row's likelihood rises. So the
question is put to a plain logistic regression on the flat states, with two trials a row: 0 and 2 successes for the
sides, and 1 for a row with a peak. Its Newton steps either die out, or settle on such a direction.
"""

import torch
from torch import Tensor

from ...foundation.tensors import any_true
from ...likelihoods.binomial import Binomial
from ...processes.volume import flat_states_alone
from .sweeps import Problem, Sweeper

_MOST_STEPS = 60
"""A direction stands out to the share below in about 20 steps, plus one for each factor of e in the number of rows."""
_AGAINST = 1e-8
"""The share of a step that may go against the observations. Along a line through a million rows, a row has 1e-6."""
_SETTLED = 1e-3
"""A step towards infinity moves some logit by about 1."""

NO_FINITE_MODE = (
    "has no finite mode under a flat prior: the signal can run off to infinity and only explain the data better. That "
    "happens if all counts are zero, if a season or a regressor has only zeros or only successes, or if a trend "
    "separates the successes from the failures. Use diffuse=False, with a moderate initial variance, or drop that "
    "component."
)


@torch.no_grad()
def runs_off(problem: Problem) -> Tensor:
    """``(*batch, 1)``: which series have no finite mode."""
    running_off = torch.zeros_like(problem.y[..., :1], dtype=torch.bool)
    sides = problem.family.sides(problem.y) if problem.observed.process.has_flat else None
    if sides is None or not any_true(problem.where_observed(sides) != 0):
        return running_off
    regression = _regression(problem, sides)
    if not any_true(_rank(regression, sides == 0) < _rank(regression, ~problem.missing)):
        return running_off  # the rows with a peak hold every direction

    sites = regression.first_sites()
    sweeper = Sweeper(regression, sites)
    sweep = sweeper.sweep(sites)
    undecided = ~running_off
    for _ in range(_MOST_STEPS):
        earlier = sweep.mean
        sweep = sweeper.sweep(regression.wishes(sweep.marginals).sites(earlier))
        move = sweep.mean - earlier
        size = move.abs().amax(-1, keepdim=True)
        against = torch.where(sides == 0, move.abs(), -sides * move).amax(-1, keepdim=True)
        undecided = undecided & (size > _SETTLED)
        running_off = running_off | (undecided & (against < _AGAINST * size))
        undecided = undecided & ~running_off
        if not any_true(undecided):
            break
    return running_off


def _regression(problem: Problem, sides: Tensor) -> Problem:
    zero = sides.new_zeros(1)
    without_shocks = flat_states_alone(problem.observed.process, sides.device)
    y = problem.where_observed(1 + sides.expand_as(problem.y), torch.nan)
    observed = problem.observed._replace(process=without_shocks).with_observations(y=y, mean=zero, noise=zero + 1)
    return Problem(observed, Binomial(zero + 2), "laplace")


def _rank(regression: Problem, rows: Tensor) -> Tensor:
    """How many flat directions these rows determine."""
    y = regression.observed.observations.y
    return regression.observed.with_observations(y=y.masked_fill(~rows, torch.nan)).density().rank
