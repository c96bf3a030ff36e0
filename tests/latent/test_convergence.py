"""Hard series, and results that do not depend on where the sites started."""

import copy

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from gpytorch_sts.models.latent import approximation, sweeps
from tests.latent.dense import METHODS, Example, level, student
from tests.tools import close, gradients

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = torch.arange(300.0)


def walk(deviation, *batch):
    return (deviation * torch.randn(*batch, len(T))).cumsum(-1)


def single_count():
    return (T == 120).double()


def assert_totals_match(model, y):
    """Under a flat level, the fitted Poisson rates add up to the counts."""
    signal = model.predict(T)
    rates = model.expected(T) if model.method == "variational" else signal.mean.exp()
    close(rates.sum(), y.sum(), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [0.01, 0.05, 1, 500, 1e6])
def test_counts_of_any_size(rate, method):
    signal = walk(0.03) + torch.tensor(rate).log()
    y = torch.poisson(signal.exp())
    model = sts.LatentGP(T, y, sts.LocalLevelKernel(), sts.PoissonLikelihood(), diffuse=True, method=method)
    assert_totals_match(model, y)
    assert sts.fit(model, restarts=1).converged
    assert_totals_match(model, y)
    assert (model.predict(T).mean - signal).abs().mean() < min(1, 2 / rate**0.25)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kernel", [sts.LocalLevelKernel, lambda: level(level_variance=100), sts.LocalLinearTrendKernel]
)
@pytest.mark.parametrize("counts", [single_count, lambda: (T % 20 == 3) * torch.poisson(torch.full_like(T, 40.0))])
def test_mostly_zeros_under_large_variances(counts, kernel, method):
    y = counts()
    model = sts.LatentGP(T, y, kernel(), sts.PoissonLikelihood(), diffuse=True, method=method)
    assert_totals_match(model, y)
    assert -1000 < model.log_likelihood() < -3


@pytest.mark.parametrize("likelihood", [sts.PoissonLikelihood, sts.NegativeBinomialLikelihood, sts.BinomialLikelihood])
def test_a_single_count_is_fitted(likelihood):
    model = sts.LatentGP(T, single_count(), sts.LocalLevelKernel(), likelihood(), diffuse=True)
    assert sts.fit(model, restarts=1).converged
    assert 0.5 < model.expected(T).sum() < 2


@pytest.mark.parametrize(("size", "unit", "method"), [(30, 1.0, "laplace"), (1e5, 1e-4, "variational")])
def test_a_tenth_of_gross_outliers_is_ignored(size, unit, method):
    signal = walk(0.3)
    is_outlier = torch.rand(len(T)) < 0.1
    y = signal + torch.randn(len(T)) + is_outlier * size * (1 + torch.rand(len(T))) * torch.randn(len(T)).sign()
    likelihood = gpytorch.likelihoods.StudentTLikelihood()
    model = sts.LatentGP(T, y * unit, sts.LocalLevelKernel(), likelihood, diffuse=True, method=method)
    assert sts.fit(model, restarts=1).converged
    assert (model.predict(T).mean / unit - signal).square().mean().sqrt() < 0.6
    weights = model.weights()
    assert weights[is_outlier].max() < 0.02 < weights[~is_outlier].min()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["poisson", "binomial", "student"])
def test_no_result_depends_on_earlier_parameters(name, method):
    model = Example.of(name).model(diffuse=True, method=method)
    for variance in (30.0, 1e-5, 0.06, 0.05, 0.05 + 1e-9):
        model.covar_module.level_variance = variance
        fresh = copy.deepcopy(model)
        close(model.log_likelihood(), fresh.log_likelihood(), 1e-9)
        close(model.predict([5.0, 11]).mean, fresh.predict([5.0, 11]).mean, 1e-8)
        both = [gradients(each.log_likelihood(), each.parameters()) for each in (model, fresh)]
        torch.testing.assert_close(*both, rtol=1e-6, atol=1e-7)


def test_a_posterior_with_two_modes_does_not_remember_the_other():
    y = torch.zeros(21)
    y[10] = 6.0
    model = sts.LatentGP(T[:21], y, level(level_variance=100.0), student(noise=0.01), diffuse=True)
    assert model.predict([10.0]).mean > 5
    for variance in (10.0, 3.0, 1.5, 1e-3, 1.5, 3.0, 10.0):
        model.covar_module.level_variance = variance
        close(model.predict([10.0]).mean, copy.deepcopy(model).predict([10.0]).mean, 1e-12)


def test_sites_carry_over_in_a_loop_of_adam(monkeypatch):
    y = torch.poisson((2 + walk(0.1)).exp())
    model = sts.LatentGP(T, y, level(), sts.PoissonLikelihood(), diffuse=True)
    best = sts.fit(copy.deepcopy(model), restarts=1).log_likelihood
    calls = []
    sweep = sweeps.Sweeper.sweep
    monkeypatch.setattr(sweeps.Sweeper, "sweep", lambda *arguments: calls.append(1) or sweep(*arguments))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    counts = []
    for _ in range(100):
        calls.clear()
        optimizer.zero_grad()
        (-model.log_likelihood()).backward()
        optimizer.step()
        counts.append(len(calls))
    assert abs(model.log_likelihood() - best) < 1e-2
    assert counts[-1] < counts[0]


def test_sites_that_have_not_converged_warn_every_time(monkeypatch):
    monkeypatch.setattr(approximation, "MOST_SWEEPS", 2)
    model = Example.of("binomial").model()
    for question in (model.log_likelihood, lambda: model.expected([1.0]), model.diagnostics):
        with pytest.warns(UserWarning, match="not converged"):
            question()


def weekly_zeros():
    return torch.poisson(torch.full_like(T, 1e6)) * (T % 7 != 6)


@pytest.mark.parametrize(
    ("y", "kernel", "likelihood"),
    [
        (lambda: 0 * T, level, sts.PoissonLikelihood),
        (lambda: 0 * T, level, sts.NegativeBinomialLikelihood),
        (lambda: 0 * T, level, gpytorch.likelihoods.PoissonLikelihood),
        (lambda: 0 * T + 1, level, sts.BinomialLikelihood),
        (lambda: (T > 99).double(), sts.LinearTrendKernel, gpytorch.likelihoods.BernoulliLikelihood),
        (lambda: (T == 0).double(), sts.LinearTrendKernel, sts.PoissonLikelihood),
        (weekly_zeros, lambda: level() + sts.DummySeasonalKernel(7), sts.PoissonLikelihood),
    ],
)
def test_a_series_without_a_finite_mode_is_refused_with_the_remedy(y, kernel, likelihood):
    model = sts.LatentGP(T, y(), kernel(), likelihood(), diffuse=True)
    for question in (model.log_likelihood, lambda: model.predict([1.0]), lambda: sts.fit(model)):
        with pytest.raises(ValueError, match=r"no finite mode.*diffuse=False"):
            question()


def test_its_neighbours_have_a_mode():
    second = sts.LatentGP(T, (T == 1).double(), sts.LinearTrendKernel(), sts.PoissonLikelihood(), diffuse=True)
    assert_totals_match(second, torch.ones(1))
    proper = sts.LatentGP(T, 0 * T, level(), sts.PoissonLikelihood())
    assert proper.log_likelihood().isfinite()
    proper.diffuse = True
    with pytest.raises(ValueError, match="no finite mode"):
        proper.log_likelihood()


def test_earlier_sites_do_not_hide_that_a_series_has_no_mode():
    y = torch.stack([torch.poisson(T + 1), weekly_zeros()])
    model = sts.LatentGP(T, y, level() + sts.DummySeasonalKernel(7), sts.PoissonLikelihood(), method="laplace")
    assert model.log_likelihood().isfinite().all()
    model.diffuse = True
    for _ in range(2):
        with pytest.raises(ValueError, match=r"Series \[1\] has no finite mode"):
            model.log_likelihood()


def test_a_softplus_rate_may_underflow_where_the_count_is_zero():
    def value(lowest):
        """The first count is certain to be zero, wherever its signal lies so far down."""
        mean = gpytorch.means.LinearMean(2, bias=False).initialize(weights=torch.tensor([[0.0], [lowest]]))
        x = torch.stack([T[:4], (T[:4] == 0).double()], -1)
        likelihood = gpytorch.likelihoods.PoissonLikelihood()
        return sts.LatentGP(x, [0, 1, 3, 2], level(active_dims=[0]), likelihood, mean=mean).log_likelihood()

    close(value(-2000.0), value(-50.0), 1e-9)


def test_small_proportions_need_a_large_scale_which_fit_finds():
    p = (walk(0.05)[:100] - 4).sigmoid()
    y = torch.distributions.Beta(1 + 2000 * p, 1 + 2000 * (1 - p)).sample()
    likelihood = gpytorch.likelihoods.BetaLikelihood()
    model = sts.LatentGP(T[:100], y, sts.LocalLevelKernel(), likelihood, diffuse=True, method="laplace")
    with pytest.raises(ValueError, match="no finite mode"):
        model.log_likelihood()
    assert sts.fit(model, restarts=2).converged
    assert 1300 < likelihood.scale < 3000
