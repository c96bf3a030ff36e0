"""The approximations against dense algebra, and their gradients against differences."""

from unittest import mock

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from tests.catalogue import CASES
from tests.latent.dense import KINDS, METHODS, PAIRS, Example, dense_approximation, differences, level, student
from tests.tools import close, gradients, linear_only, series

NEW = torch.tensor([0.0, 4.4, 12.0])


@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_value_and_posterior_equal_the_dense_ones(name, method):
    example = Example.of(name)
    model = example.model(method=method)
    times = torch.cat([example.t, NEW])
    value, mean, covariance = dense_approximation(
        level()(times).to_dense(), example.kind.distribution, example.y, example.sizes, method
    )
    tolerance = 1e-5 if name == "student" else 1e-7  # its floor is a little above the reference's zero
    close(model.log_likelihood(), value, tolerance)
    posterior = model.predict(times)
    close(posterior.mean, mean, tolerance)
    close(posterior.covariance_matrix, covariance, tolerance)


@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_gradients_in_every_parameter_equal_differences(name, method):
    example = Example.of(name)
    if name == "student":
        example.y[[5, 20]] += torch.tensor([1.0, -30.0])  # these have negative curvatures
    kernel = level() + sts.ExponentialKernel(variance=0.02)
    model = example.model(kernel, mean=gpytorch.means.LinearMean(1, bias=False).initialize(weights=0.02), method=method)
    parameters = list(model.parameters())
    expected = torch.cat([differences(model.log_likelihood, parameter).flatten() for parameter in parameters])
    close(gradients(model.log_likelihood(), parameters), expected, 1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["negative binomial", "student"])
def test_the_diffuse_start_is_the_limit_of_a_wide_prior_on_both_engines(name, method, engine):
    example = Example.of(name)
    wide = 1e7
    flat = example.model(diffuse=True, method=method)
    proper = example.model(level(initial_variance=wide), method=method)
    close(flat.log_likelihood(), proper.log_likelihood() + torch.tensor(wide).log() / 2, 1e-6)
    close(flat.predict(NEW[1:]).mean, proper.predict(NEW[1:]).mean, 1e-6)
    raw = flat.covar_module.raw_level_variance
    close(gradients(flat.log_likelihood(), [raw]), differences(flat.log_likelihood, raw), 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_every_kernel_agrees_with_dense_algebra(name):
    case = CASES[name]
    rows = slice(7)
    x = case.x[rows]
    y = torch.tensor([3.0, 0, 1, 5, 2, torch.nan, 4])[: len(x)]
    covariance = torch.tensor(case.state_equation(case.times))[rows, rows]
    value, mean, _ = dense_approximation(covariance, KINDS["poisson"].distribution, y, torch.ones_like(y), "laplace")
    with sts.settings.engine("scan"):  # which compiles nothing
        model = sts.LatentGP(x, y, case.kernel(), sts.PoissonLikelihood(), method="laplace")
        close(model.log_likelihood(), value, 1e-6)
        close(model.predict(x).mean, mean, 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("diffuse", [False, True])
def test_with_a_gaussian_likelihood_it_equals_the_structural_model(method, diffuse):
    t, y = series(60)
    kernel = level() + sts.ExponentialKernel()
    options = {"mean": gpytorch.means.ConstantMean().initialize(constant=0.4), "diffuse": diffuse}
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    exact = sts.StructuralGP(t, y, kernel, likelihood=likelihood, **options)
    latent = sts.LatentGP(t, y, kernel, likelihood, method=method, **options)
    close(latent.log_likelihood(), exact.log_likelihood(), 1e-11)
    parameters = list(exact.parameters())
    close(gradients(latent.log_likelihood(), parameters), gradients(exact.log_likelihood(), parameters), 1e-9)
    close(latent.predict(NEW).covariance_matrix, exact.predict(NEW).covariance_matrix, 1e-10)
    close(latent.states(NEW[1:], filtered=True).mean, exact.states(NEW[1:], filtered=True).mean, 1e-10)
    parts = latent.decompose(NEW)
    for name, part in exact.decompose(NEW).items():
        close(parts[name].mean, part.mean, 1e-10)
    noisy = exact.predict(NEW, observation_noise=True)
    close(
        latent.log_predictive_density(NEW, NEW),
        torch.distributions.Normal(noisy.mean, noisy.stddev).log_prob(NEW),
        1e-8,
    )
    for field in ("residuals", "outlier_scores", "break_scores"):
        close(getattr(latent.diagnostics(), field), getattr(exact.diagnostics(), field), 1e-3)


def test_fixed_noise_gives_the_structural_model_too():
    t, y = series(30)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(30))
    exact = sts.StructuralGP(t, y, level(), likelihood=likelihood)
    latent = sts.LatentGP(t, y, level(), likelihood)
    close(latent.log_likelihood(), exact.log_likelihood(), 1e-11)
    close(latent.expected(NEW), exact.predict(NEW).mean, 1e-11)
    with pytest.raises(ValueError, match="fixed noise"):
        latent.sample(NEW, 2)


@pytest.mark.parametrize("method", METHODS)
def test_gradients_reach_a_network(method):
    class Deep(sts.LatentGP):
        def forward(self, x):
            return super().forward(torch.cat([x, self.network(x)], -1))

    example = Example.of("poisson")
    kernel = level(active_dims=[0]) + sts.RegressionKernel(active_dims=[1])
    model = Deep(example.t, example.y, kernel, sts.PoissonLikelihood(), exposure=example.sizes, method=method)
    model.network = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh())
    weight = model.network[0].weight
    close(gradients(model.log_likelihood(), [weight]), differences(model.log_likelihood, weight).flatten(), 1e-5)


def test_second_derivatives_are_refused():
    model = Example.of("poisson").model()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(model.log_likelihood(), list(model.parameters()), create_graph=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["negative binomial", "student"])
def test_each_series_of_a_batch_is_as_it_would_be_alone(name, method):
    examples = [Example.of(name) for _ in range(3)]
    examples[1].y[5:30] = torch.nan
    examples[2].y[7] = 500.0
    variances = [0.01, 0.05, 0.3]
    kind = examples[0].kind
    t, y, sizes = (torch.stack(field) for field in list(zip(*examples, strict=True))[1:])
    kernel = level(level_variance=variances, batch_shape=[3])
    batch = sts.LatentGP(t, y, kernel, kind.likelihood(), diffuse=True, method=method, **kind.keywords(sizes))
    gradient = gradients(batch.log_likelihood().sum(), [kernel.raw_level_variance])
    for index, example in enumerate(examples):
        alone = example.model(level(level_variance=variances[index]), diffuse=True, method=method)
        close(batch.log_likelihood()[index], alone.log_likelihood(), 1e-8)
        close(gradient[index], gradients(alone.log_likelihood(), [alone.covar_module.raw_level_variance])[0], 1e-6)
        close(batch.expected(NEW[1:])[index], alone.expected(NEW[1:]), 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_several_outputs_agree_with_dense_algebra(method):
    t = 10 * torch.rand(15)
    exposure = 1 + torch.rand(15, 2)
    y = torch.poisson(2 * exposure)
    y[3, 0] = y[8] = torch.nan
    between = torch.tensor([[1.0, 0.6], [0.6, 2.0]])
    kernel = sts.CorrelatedKernel(level(), 2, covariance=between)
    model = sts.LatentGP(t, y, kernel, sts.PoissonLikelihood(), exposure=exposure, method=method)
    covariance = torch.kron(level()(t).to_dense().contiguous(), between)
    poisson = KINDS["poisson"].distribution
    value, mean, spread = dense_approximation(covariance, poisson, y.flatten(), exposure.flatten(), method)
    close(model.log_likelihood(), value, 1e-8)
    close(model.predict(t).mean, mean.view(15, 2), 1e-7)
    close(model.expected(t, exposure=[2, 3]), (mean + spread.diag() / 2).exp().view(15, 2) * torch.tensor([2, 3]), 1e-7)
    assert model.sample(t, 4, exposure=exposure).shape == (4, 15, 2)
    assert model.states(t).mean.shape == (15, 2)
    assert model.decompose(t)["level"].variance.shape == (15, 2)
    assert torch.equal(model.log_predictive_density(t, y, exposure=exposure).isnan(), y.isnan())
    assert torch.equal(model.diagnostics().outlier_scores.isnan(), y.isnan())
    with pytest.raises(ValueError, match=r"exposure has the shape \(15,\)"):
        model.expected(t, exposure=exposure[:, 0])


@pytest.mark.parametrize("likelihood", [sts.PoissonLikelihood, student])
def test_nothing_is_quadratic(likelihood):
    t = torch.arange(700.0)
    model = sts.LatentGP(t, torch.poisson(torch.full_like(t, 3.0)), level(), likelihood(), diffuse=True)
    with linear_only(side=690):
        model.log_likelihood().backward()
        model.sample(t + 0.5, 3)
        model.expected(t + 0.5)


@pytest.mark.parametrize("diffuse", [False, True])
def test_a_long_series_gets_the_same_marginals_by_the_shortcut(diffuse):
    t, y = series(5000)
    kernel = sts.LocalLinearTrendKernel(active_dims=[0]) + sts.RegressionKernel(active_dims=[1])
    model = sts.StructuralGP(torch.stack([t, torch.randn(5000)], -1), y, kernel, diffuse=diffuse)
    noise = 0.1 + torch.rand(5000)
    observed = model.observed_process().with_observations(noise=noise)
    exact = observed.at(observed.observations.x).moments()
    smoother = observed.smoother()
    with torch.no_grad(), mock.patch.object(smoother, "_by_readout", side_effect=AssertionError):
        mean, variance = smoother.marginals(y, noise)
    close(mean, exact.mean[:, 0] * ~y.isnan(), 1e-9)
    close(variance, exact.variance[:, 0] * ~y.isnan(), 1e-9)
