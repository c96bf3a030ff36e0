"""Starting rules, and the shortcuts that must not change where `fit` ends."""

import gpytorch
import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from gpytorch_sts.kernels.starts import rules
from gpytorch_sts.models.fitting import optimizers, survey
from gpytorch_sts.models.fitting.interface import Data, Score
from tests.tools import close

YEARS, FLOW = sts.datasets.nile()


@pytest.mark.parametrize("start", [None, *rules.BY_NAME])
def test_every_named_rule_leads_to_a_maximum(start):
    class Scaled(sts.LocalLevelKernel):
        level_variance = sts.Parameter(start)

    result = sts.fit(sts.StructuralGP(YEARS, FLOW / 20, Scaled(), diffuse=True), restarts=1)
    assert result.converged and result.log_likelihood - 99 * np.log(20) == pytest.approx(-633.46456, abs=1e-4)


@pytest.mark.parametrize("start", ["variance", "memory", 3])
def test_an_unknown_rule_is_refused_by_fit_alone(start):
    class Mistaken(sts.ExponentialKernel):
        decay = sts.Parameter(start)

    model = sts.StructuralGP(*sts.datasets.nile(), Mistaken())
    assert model.log_likelihood().isfinite()
    with pytest.raises(ValueError, match=r"decay has start=.*'spread'"):
        sts.fit(model)


def test_the_fit_does_not_depend_on_a_label():
    class Renamed(sts.LocalLevelKernel):
        label = "baseline"

    t = torch.arange(80.0)
    y = 3 * torch.randn(80).cumsum(0) + 2 * t.sin()
    with pytest.warns(UserWarning, match="not converged"):
        first, second = (
            sts.fit(sts.StructuralGP(t, y, level() + sts.CycleKernel(), diffuse=True), restarts=1, max_iter=1)
            for level in (sts.LocalLevelKernel, Renamed)
        )
    assert first.summary() == second.summary()


def test_a_spectral_mixture_starts_on_the_peaks():
    t = torch.arange(0.0, 1200, 10)
    y = 50 * (2 * torch.pi * t / 70).sin() + 30 * (2 * torch.pi * t / 230).sin() + 5 * torch.randn(120)
    kernel = stock.SpectralMixtureKernel(2)
    with pytest.warns(UserWarning, match="not converged"):
        sts.fit(sts.StructuralGP(t, y, kernel), restarts=1, max_iter=8)
    close(1 / kernel.mixture_means.flatten(), [70.0, 230.0], 0.03)


KERNELS = {
    "all free": (lambda: sts.LocalLevelKernel(), True),
    "a variance of zero": (lambda: sts.LocalLinearTrendKernel(slope_variance=0), True),
    "a period": (lambda: sts.LocalLevelKernel() + sts.CycleKernel(13.0), True),
    "a tiny fixed variance": (lambda: sts.LocalLinearTrendKernel(slope_variance=1e-9).fix("slope_variance"), False),
    "a prior": (lambda: sts.LocalLevelKernel(level_variance_prior=gpytorch.priors.LogNormalPrior(5.0, 1.0)), False),
    "a lower bound": (
        lambda: sts.LocalLevelKernel(level_variance_constraint=gpytorch.constraints.GreaterThan(3e3)),
        False,
    ),
    "a scale twice": (lambda: stock.ScaleKernel(sts.LocalLevelKernel()), False),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_common_factor_is_solved_for_only_where_that_changes_nothing(monkeypatch, name):
    kernel, expected = KERNELS[name]
    follow_factor = survey._follow_factor
    answers = []

    def recorded(*arguments):
        answers.append(follow_factor(*arguments))
        return answers[-1]

    monkeypatch.setattr(survey, "_follow_factor", recorded)
    result = sts.fit(sts.StructuralGP(YEARS, FLOW, kernel(), diffuse=True), restarts=1)
    assert np.any(answers) == expected
    monkeypatch.setattr(survey, "_follow_factor", lambda *_: False)
    plain = sts.fit(sts.StructuralGP(YEARS, FLOW, kernel(), diffuse=True), restarts=1)
    assert result.converged and result.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


def test_series_that_are_fitted_exactly_or_not_at_all_leave_the_others_alone():
    y = torch.stack([FLOW, torch.full((100,), 7.0), torch.full((100,), torch.nan)])
    model = sts.StructuralGP(YEARS, y, sts.LocalLevelKernel(batch_shape=[3]), diffuse=True)
    with pytest.warns(UserWarning, match="1 series have too few"):
        result = sts.fit(model, restarts=1)
    assert result.log_likelihood[0].item() == pytest.approx(-633.46456, abs=1e-4)
    assert result.converged.all() and 0 < model.likelihood.noise[1] < 1e-12


def test_a_smooth_series_is_not_taken_for_a_random_walk():
    y = torch.randn(150).cumsum(0).cumsum(0)
    kernel = sts.LocalLinearTrendKernel(step=1)
    result = sts.fit(sts.StructuralGP(torch.arange(150), y, kernel, diffuse=True), restarts=1, max_iter=30)
    assert result.converged and kernel.slope_variance.item() == pytest.approx(1, rel=0.3)


def test_a_shared_vector_as_long_as_the_batch_is_not_taken_for_one_value_each():
    kernel = sts.ARMAKernel(order=(2, 0), variance=1.0).fix("variance")
    model = sts.StructuralGP(torch.arange(50), torch.randn(2, 50), kernel)
    model.likelihood.requires_grad_(False)
    assert sts.fit(model, restarts=1).converged.all()
    assert torch.autograd.grad(model.log_likelihood().sum(), kernel.raw_ar)[0].abs().max() < 1e-3


class Counts(gpytorch.Module):
    """Independent Poisson counts: the least that a model which is no `ExactGP` has to define."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts
        self.raw_rate = torch.nn.Parameter(torch.zeros(*counts.shape[:-1], 1))
        self.register_constraint("raw_rate", gpytorch.constraints.Positive())

    @property
    def rate(self):
        return self.raw_rate_constraint.transform(self.raw_rate)

    def fit_data(self):
        return Data(torch.arange(self.counts.shape[-1])[:, None], self.counts)

    def fit_score(self):
        return Score(torch.distributions.Poisson(self.rate).log_prob(self.counts).sum(-1))

    def fit_rule(self, attribute):
        return lambda site: site.positive(site.scales.spread)


def test_any_model_that_can_score_itself_is_fitted():
    counts = torch.poisson(torch.tensor([[0.5], [1e4], [30.0]]).expand(3, 200))
    result = sts.fit(Counts(counts))
    mean = counts.mean(-1, keepdim=True)
    torch.testing.assert_close(result.parameters["rate"], mean, rtol=1e-5, atol=0)
    torch.testing.assert_close(result.standard_errors()["rate"], (mean / 200).sqrt(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["lbfgs", "adam"])
def test_the_optimisers_solve_rosenbrock_from_several_starts_as_they_would_alone(name):
    def function(z, active):
        losses = np.where(active, scipy.optimize.rosen(z.T), np.inf)
        return losses, np.array([scipy.optimize.rosen_der(row) for row in z]) * active[:, None]

    optimize, _ = optimizers.OPTIMIZERS[name]
    starts = np.array([[-1.2, 1.0], [2.0, 3.0], [1.0, 1.0]])
    together = optimize(function, starts, 5000, np.ones(3, bool), np.full(3, np.inf))
    assert together.converged.all() and (together.loss < {"lbfgs": 1e-7, "adam": 1e-2}[name]).all()
    alone = optimize(function, starts[1:2], 5000, np.ones(1, bool), np.full(1, np.inf))
    assert alone.loss[0] == pytest.approx(together.loss[1], abs=1e-12)
