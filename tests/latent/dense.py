"""Every likelihood with data that suit it, and dense references that share no code with the package."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import likelihoods as stock
from torch import distributions
from torch.nn.functional import softplus

import gpytorch_sts as sts


class Kind(NamedTuple):
    likelihood: Callable
    distribution: Callable
    """From the signal and the sizes."""
    size_name: str | None = None

    def sizes(self, count):
        return torch.randint(1, 6, (count,)).double() if self.size_name else torch.ones(count)

    def keywords(self, sizes):
        return {self.size_name: sizes} if self.size_name else {}


def initialized(likelihood, **values):
    return likelihood.initialize(**values)


def student(degrees=3.0, noise=0.05):
    return initialized(stock.StudentTLikelihood(), deg_free=degrees, noise=noise)


def beta(f, _):
    return distributions.Beta(5 * f.sigmoid() + 1, 5 * (-f).sigmoid() + 1)


def probit(f, _):
    return distributions.Bernoulli(logits=torch.special.log_ndtr(f) - torch.special.log_ndtr(-f))


KINDS = {
    "poisson": Kind(sts.PoissonLikelihood, lambda f, u: distributions.Poisson(u * f.exp()), "exposure"),
    "negative binomial": Kind(
        lambda: sts.NegativeBinomialLikelihood(dispersion=3.0),
        lambda f, u: distributions.NegativeBinomial(3.0, logits=f + (u / 3).log()),
        "exposure",
    ),
    "gamma": Kind(
        lambda: sts.GammaLikelihood(shape=2.5), lambda f, u: distributions.Gamma(2.5, 2.5 / (u * f.exp())), "exposure"
    ),
    "binomial": Kind(sts.BinomialLikelihood, lambda f, n: distributions.Binomial(n, logits=f), "trials"),
    "gaussian": Kind(
        lambda: initialized(stock.GaussianLikelihood(), noise=0.25), lambda f, _: distributions.Normal(f, 0.5)
    ),
    "student": Kind(student, lambda f, _: distributions.StudentT(3.0, f, 0.05**0.5)),
    "probit": Kind(stock.BernoulliLikelihood, probit),
    "softplus": Kind(stock.PoissonLikelihood, lambda f, _: distributions.Poisson(softplus(f))),
    "beta": Kind(lambda: initialized(stock.BetaLikelihood(), scale=5.0), beta),
    "laplace": Kind(
        lambda: initialized(stock.LaplaceLikelihood(), noise=0.25), lambda f, _: distributions.Laplace(f, 0.5)
    ),
}
METHODS = ("variational", "laplace")
PAIRS = [(name, method) for name in KINDS for method in METHODS if (name, method) != ("laplace", "laplace")]


def level(**options):
    return sts.LocalLevelKernel(**{"initial_variance": 0.8, "level_variance": 0.05, **options})


class Example(NamedTuple):
    """Unsorted times with a repeat, and some missing values."""

    kind: Kind
    t: torch.Tensor
    y: torch.Tensor
    sizes: torch.Tensor

    @classmethod
    def of(cls, name, count=40):
        kind = KINDS[name]
        t = 10 * torch.rand(count)
        t[3] = t[2]
        sizes = kind.sizes(count)
        y = kind.distribution(0.3 + (t / 2).sin() / 2, sizes).sample()
        y[::9] = torch.nan
        return cls(kind, t, y, sizes)

    def model(self, kernel=None, **options):
        likelihood = self.kind.likelihood()
        return sts.LatentGP(self.t, self.y, kernel or level(), likelihood, **self.kind.keywords(self.sizes), **options)


def _log_density(distribution, y, sizes, mean, variance):
    """At the mean if there is no variance, and otherwise its expectation."""
    if variance is None:
        return distribution(mean, sizes).log_prob(y)
    if isinstance(distribution(mean, sizes), distributions.Laplace):
        error = distributions.Normal(y - mean, variance.sqrt())
        zero = torch.zeros(())
        return -2 * (error.mean * (1 - 2 * error.cdf(zero)) + 2 * variance * error.log_prob(zero).exp())
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(60))
    return weights / weights.sum() @ distribution(mean + variance.sqrt() * nodes[:, None], sizes).log_prob(y)


def dense_approximation(covariance, distribution, y, sizes, method):
    """The value, and the mean and covariance at all points. The first len(y) are observed, unless they are NaN.

    The signal is R u for a standard normal u, whose Gaussian posterior is found by damped natural gradients.
    """
    values, vectors = torch.linalg.eigh(covariance.detach())
    root = vectors * values.clamp_min(0).sqrt()
    seen = ~y.isnan()
    design = root[: len(y)][seen]
    identity = torch.eye(len(root))
    centre = torch.zeros(len(root))
    precisions = torch.full((len(design),), 10.0)
    for _ in range(2000):
        spread = torch.linalg.inv(identity + design.T * precisions @ design)
        mean = (design @ centre).requires_grad_()
        variance = (design @ spread * design).sum(-1) if method == "variational" else None
        fit = _log_density(distribution, y[seen], sizes[seen], mean, variance).sum()
        (slope,) = torch.autograd.grad(fit, mean, create_graph=True)
        wanted = -torch.autograd.grad(slope.sum(), mean)[0].clamp_max(0)
        step = spread @ (design.T @ slope.detach() - centre)
        if max(step.abs().max(), (wanted - precisions).abs().max()) < 1e-9:
            break
        centre = centre + 0.6 * step
        precisions = precisions + 0.6 * (wanted - precisions)
    else:
        raise AssertionError("The reference has not converged.")
    value = fit.detach() - centre @ centre / 2 + torch.logdet(spread) / 2
    if method == "variational":
        value = value - (spread.trace() - len(root)) / 2
    return value, root @ centre, root @ spread @ root.T


def on_a_grid(function, mean, deviation, low=None, high=None):
    """log ∫ exp(function(f)) N(f; mean, deviation²) df, by brute force."""
    f = torch.linspace(
        mean - 12 * deviation if low is None else low, mean + 12 * deviation if high is None else high, 100001
    )
    terms = function(f) + distributions.Normal(mean, deviation).log_prob(f)
    return terms.logsumexp(0) + math.log((f[-1] - f[0]) / (len(f) - 1))


def differences(function, tensor, step=1e-4):
    """The gradient of a function of no arguments in a tensor that it reads."""
    result = torch.zeros_like(tensor)
    with torch.no_grad():
        for index in np.ndindex(tensor.shape):
            for sign in (1, -1):
                tensor[index] += sign * step
                result[index] += sign * function() / (2 * step)
                tensor[index] -= sign * step
    return result
