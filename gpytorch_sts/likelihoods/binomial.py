"""Successes out of a known number of trials."""

from dataclasses import dataclass

import torch
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid

from .base import FamilyLikelihood
from .family import Derivatives, Family, refuse, require_counts


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """log p(y | f) = y f + n log(1 − p) + log (n choose y), with p = 1 / (1 + exp(−f))."""

    is_discrete = True
    trials: Tensor

    def check(self, y: Tensor, name: str) -> None:
        require_counts(y, name, "For proportions, give the numbers of successes, and the trials.")
        remedy = "Give trials, which is 1 by default, for each value."
        refuse(y > self.trials, y, name, "more successes than trials", remedy)

    def guess(self, y: Tensor) -> Tensor:
        return ((y + 0.5) / (self.trials - y + 0.5)).log()

    def sides(self, y: Tensor) -> Tensor:
        return (y == self.trials).double() - (y == 0).double()

    def distribution(self, f: Tensor) -> distributions.Binomial:
        return distributions.Binomial(self.trials.to(f), logits=f, validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        log_choices = torch.lgamma(self.trials + 1) - torch.lgamma(y + 1) - torch.lgamma(self.trials - y + 1)
        return log_choices + y * f + self.trials * logsigmoid(-f)

    def slope(self, y: Tensor, f: Tensor) -> Tensor:
        return y - self.trials * f.sigmoid()

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        success = f.sigmoid()
        failure = (-f).sigmoid()
        return Derivatives(y * failure - (self.trials - y) * success, self.trials * success * failure)


class BinomialLikelihood(FamilyLikelihood):
    r"""Successes out of a known number of trials, and with one trial, events that happen or do not.

    $$y \sim \mathrm{Binomial}(\text{trials}, p), \qquad p = \frac{1}{1 + e^{-f}}$$

    It has no parameters. The trials are given to `LatentGP`, and are 1 by default.

    Example:
        ```python
        import gpytorch_sts as sts

        buyers = [3, 5, 4, 9, 12, 11, 17, 15]
        visitors = [50, 61, 48, 55, 70, 52, 66, 49]
        kernel = sts.LocalLevelKernel()
        model = sts.LatentGP(range(8), buyers, kernel, sts.BinomialLikelihood(), diffuse=True, trials=visitors)
        sts.fit(model)
        print(model.expected([8]))  # for one trial, so the probability
        ```
    """

    size_name = "trials"

    def __init__(self) -> None:
        super().__init__()

    def family(self, sizes: Tensor) -> Binomial:
        return Binomial(sizes)
