"""Forecasts of the observations, and residuals."""

import gpytorch
import pytest
import scipy.stats
import torch

import gpytorch_sts as sts
from tests.latent.dense import KINDS, Example, level, on_a_grid, student
from tests.tools import close

NEW = torch.tensor([4.4, 12.0, 60.0])


@pytest.mark.parametrize("name", KINDS)
def test_densities_and_expected_values_equal_brute_force(name):
    example = Example.of(name)
    model = example.model()
    sizes = example.sizes[1:4]
    y = example.y[1:4]
    keywords = example.kind.keywords(sizes)
    signal = model.predict(NEW)
    densities = model.log_predictive_density(NEW, y, **keywords)
    expected = model.expected(NEW, **keywords)
    for n, (mean, deviation) in enumerate(zip(signal.mean.tolist(), signal.stddev.tolist(), strict=True)):

        def given(f, n=n):
            return example.kind.distribution(f, sizes[n])

        close(densities[n], on_a_grid(lambda f, n=n: given(f).log_prob(y[n]), mean, deviation), 1e-6)
        close(expected[n] + 50, on_a_grid(lambda f: (given(f).mean + 50).log(), mean, deviation).exp(), 1e-8)


@pytest.mark.parametrize(
    ("likelihood", "y", "low", "high"),
    [
        (sts.PoissonLikelihood, 1e6, 13.7, 13.9),
        (sts.PoissonLikelihood, 0.0, -40.0, 10.0),
        (lambda: student(noise=1e-4), 2.0, -15.0, 15.0),
        (lambda: student(noise=1e-4), 400.0, -15.0, 15.0),
    ],
)
def test_a_density_is_right_where_the_observation_is_narrow_or_far_out(likelihood, y, low, high):
    likelihood = likelihood()
    model = sts.LatentGP([0.0, 1], [3.0, 3], level(), likelihood)
    signal = model.predict([40.0])
    expected = on_a_grid(
        lambda f: likelihood(f).log_prob(torch.tensor(y)), signal.mean.item(), signal.stddev.item(), low, high
    )
    close(model.log_predictive_density([40.0], [y])[0], expected, 1e-6)


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "gamma", "binomial", "probit", "softplus"])
def test_samples_have_the_forecast_distribution(name):
    example = Example.of(name)
    model = example.model()
    keywords = example.kind.keywords(4)
    paths = model.sample([11.0, 20.0, 20.5], 20_000, **keywords)
    assert paths.shape == (20_000, 3)
    assert ((paths.mean(0) - model.expected([11.0, 20.0, 20.5], **keywords)).abs() < 4 * paths.std(0) / 141).all()
    assert torch.corrcoef(paths.T)[1, 2] > 0.1  # they share a signal
    if name != "gamma":
        zeros = model.log_predictive_density([11.0, 20.0, 20.5], 0, **keywords).exp()
        assert ((paths == 0).double().mean(0) - zeros).abs().max() < 0.015


def simulated(name, series, count):
    """From the model itself."""
    kind = KINDS[name]
    t = torch.arange(float(count))
    signal = 0.8**0.5 * torch.randn(series, 1) + (0.1 * torch.randn(series, count) * (t > 0)).cumsum(-1)
    sizes = kind.sizes(count)
    return kind, t, signal, sizes, kind.distribution(signal, sizes).sample()


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "gamma", "binomial", "student"])
def test_intervals_cover_as_they_should(name):
    kind, t, signal, sizes, y = simulated(name, 400, 40)
    model = sts.LatentGP(t[:30], y[:, :30], level(level_variance=0.01), kind.likelihood(), **kind.keywords(sizes[:30]))
    posterior = model.predict(t)
    covered = (posterior.mean - signal).abs() < 1.645 * posterior.stddev
    assert 0.88 < covered.double().mean() < 0.92

    paths = model.sample(t[30:], 200, **kind.keywords(sizes[30:]))
    ranks = (paths < y[:, 30:]).double().mean(0) + torch.rand(400, 10) * (paths == y[:, 30:]).double().mean(0)
    assert 0.875 < ((ranks > 0.05) & (ranks < 0.95)).double().mean() < 0.92


@pytest.mark.parametrize("name", KINDS)
def test_quantile_residuals_are_white_and_normal_under_the_model(name):
    kind, t, _, sizes, y = simulated(name, 10, 100)
    checks = sts.LatentGP(t, y, level(level_variance=0.01), kind.likelihood(), **kind.keywords(sizes)).diagnostics()
    for scores in (checks.residuals, checks.outlier_scores):
        assert scipy.stats.kstest(scores.flatten(), "norm").pvalue > 0.005
    assert (checks.residuals[:, 1:] * checks.residuals[:, :-1]).mean().abs() < 0.1


def test_diagnostics_find_an_outlier_and_a_wrong_likelihood():
    t = torch.arange(200.0)
    y = torch.poisson(torch.full_like(t, 30.0))
    y[[50, 120, 150]] = torch.tensor([150.0, 2, torch.nan])
    model = sts.LatentGP(t, y, level(level_variance=1e-5), sts.PoissonLikelihood(), diffuse=True)
    state = torch.get_rng_state()
    checks = model.diagnostics()
    assert torch.equal(state, torch.get_rng_state())
    assert checks.outlier_scores[50] > 12 and checks.outlier_scores[120] < -6
    assert checks.residuals.isnan().nonzero().flatten().tolist() == [0, 150]
    assert checks.normality.p_value < 1e-6
    assert "outliers            50 (+" in checks.summary()
    close(model.diagnostics().residuals, checks.residuals, 1e-12)
    assert not torch.equal(model.diagnostics(seed=1).residuals[1:5], checks.residuals[1:5])


def test_weights_are_the_posterior_mean_of_each_precision():
    example = Example.of("student")
    model = example.model()
    signal = model.predict(example.t)
    weights = model.weights()
    assert torch.equal(weights.isnan(), example.y.isnan())
    for n in (1, 2, 5):
        weight = on_a_grid(
            lambda f, n=n: (4 / (3 + (example.y[n] - f) ** 2 / 0.05)).log(),
            signal.mean[n].item(),
            signal.stddev[n].item(),
        )
        close(weights[n], weight.exp(), 1e-7)
    with pytest.raises(ValueError, match="Only StudentTLikelihood"):
        Example.of("poisson").model().weights()


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "gamma", "binomial"])
def test_the_likelihoods_serve_gpytorchs_own_models(name):
    example = Example.of(name)
    y = example.y[1:4]
    sizes = example.sizes[1:4]
    keywords = example.kind.keywords(sizes)
    likelihood = example.kind.likelihood()
    signal = gpytorch.distributions.MultivariateNormal(torch.tensor([0.1, -0.4, 1.0]), 0.3 * torch.eye(3))
    close(
        likelihood(signal.mean, **keywords).log_prob(y),
        example.kind.distribution(signal.mean, sizes).log_prob(y),
        1e-12,
    )
    rule = gpytorch.utils.quadrature.GaussHermiteQuadrature1D(60)
    expected = rule(lambda f: example.kind.distribution(f, sizes).log_prob(y), signal)
    close(likelihood.expected_log_prob(y, signal, **keywords), expected, 1e-9)
    marginal = rule(lambda f: example.kind.distribution(f, sizes).log_prob(y).exp(), signal).log()
    close(likelihood.log_marginal(y, signal, **keywords), marginal, 1e-6)
    assert likelihood(signal, **keywords).sample().shape[-1] == 3


def test_a_huge_dispersion_gives_poissons_values():
    example = Example.of("poisson")
    likelihood = sts.NegativeBinomialLikelihood(dispersion=1e14)
    model = sts.LatentGP(example.t, example.y, level(), likelihood, exposure=example.sizes)
    close(model.log_likelihood(), example.model().log_likelihood(), 1e-11)
