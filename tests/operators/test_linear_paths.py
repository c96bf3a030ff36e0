"""Each path that is meant to be linear: equal to the dense form, and free of dense or iterative algebra."""

import copy
import warnings
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from gpytorch_sts.processes.chain import Chain
from tests.tools import (
    StockGP,
    close,
    dense_log_likelihood,
    dense_posterior,
    gradients,
    linear_only,
    series,
    stock_loss,
)

pytestmark = [pytest.mark.usefixtures("engine"), pytest.mark.filterwarnings("error::UserWarning")]
either_side_of_800 = pytest.mark.parametrize("count", [300, 900])


def trend():
    return sts.DampedTrendKernel(slope_variance=0.01)


KERNELS = {
    "sum": lambda: trend() + sts.CycleKernel(period=6),
    "scaled": lambda: stock.ScaleKernel(trend()),
    "converted": lambda: sts.as_state_space(stock.ScaleKernel(trend()) + stock.ScaleKernel(stock.MaternKernel(1.5))),
}


@either_side_of_800
@pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)
@pytest.mark.parametrize("fixed_noise", [False, True])
def test_a_stock_model_trains_and_predicts(count, make, fixed_noise):
    (t, y), test, kernel = series(count), torch.rand(250) * count / 8, make()
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.rand(count) + 0.1) if fixed_noise else None
    model = StockGP(t, y, kernel, likelihood)
    with linear_only():
        loss = stock_loss(model)
        found = gradients(loss, model.parameters())
        posterior = model.eval()(test)
        mean, variance = posterior.mean, posterior.variance
    expected = dense_log_likelihood(kernel, t, y, model.likelihood.noise)
    close(loss, expected, 1e-9)
    close(found, gradients(expected, model.parameters()), 1e-8)
    expected_mean, covariance = dense_posterior(kernel, t, y, model.likelihood.noise, test)
    close(mean, expected_mean, 1e-8)
    close(variance, covariance.diagonal(), 1e-8)


@pytest.mark.parametrize("diffuse", [False, True])
@torch.no_grad()
def test_a_prediction_does_not_depend_on_the_other_test_times(diffuse):
    t, y = series(100)
    model = sts.StructuralGP(t + 1, y, sts.LocalLinearTrendKernel(knots=t + 1) + sts.SeasonalKernel(4), diffuse=diffuse)
    for own in torch.tensor([[0.5], [4.3], [14.0]]):
        alone, together = model.predict(own), model.predict(torch.cat([own, 20 * torch.rand(30)]))
        close(together.mean[:1], alone.mean, 1e-10)
        close(together.variance[:1], alone.variance, 1e-10)


@either_side_of_800
@torch.no_grad()
def test_matmul_solve_logdet_and_diagonal(count):
    t, kernel, rhs = series(count)[0], KERNELS["sum"](), torch.randn(count, 3)
    dense = kernel(t).to_dense() + torch.eye(count)
    with linear_only():
        noisy = kernel(t).add_jitter(1.0)
        found = noisy @ rhs, noisy.solve(rhs), noisy.logdet(), noisy.diagonal(), (2 * noisy + kernel(t)) @ rhs
        cross = kernel(t[:250], t) @ rhs
    expected = dense @ rhs, torch.linalg.solve(dense, rhs), dense.logdet(), dense.diagonal(), 3 * dense @ rhs - rhs
    for actual, wanted in zip(found, expected, strict=True):
        close(actual, wanted, 1e-9)
    close(cross, (dense @ rhs - rhs)[:250], 1e-9)


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("first", [0.0, 100.0], ids=["inside", "ahead"])
@torch.no_grad()
def test_the_joint_density_of_held_out_data_is_a_ratio_of_likelihoods(diffuse, first):
    (t, y), (later, held_out), kernel = series(900), series(850), KERNELS["sum"]()
    models = [
        sts.StructuralGP(*data, kernel, diffuse=diffuse)
        for data in ((t, y), (torch.cat([t, later + first]), torch.cat([y, held_out])))
    ]
    with linear_only():
        density = models[0].predict(later + first, observation_noise=True).log_prob(held_out)
    close(density, models[1].log_likelihood() - models[0].log_likelihood(), 1e-9)


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("test", [torch.linspace(0, 6, 7), torch.linspace(5, 9, 7)], ids=["inside", "ahead"])
@torch.no_grad()
def test_posterior_samples_have_the_posteriors_moments(diffuse, test):
    posterior = sts.StructuralGP(*series(30), KERNELS["sum"](), diffuse=diffuse).predict(test, observation_noise=True)
    draws = (posterior.rsample(torch.Size([20_000])) - posterior.mean) / posterior.stddev
    expected = posterior.covariance_matrix / posterior.stddev.outer(posterior.stddev)
    assert (draws.T @ draws / len(draws) - expected).abs().max() < 0.05  # five standard errors


def test_samples_are_linear_and_reparametrised():
    (t, y), test = series(900), torch.rand(850) * 100
    model = StockGP(t, y, trend())
    raw = model.covar_module.raw_level_variance

    def spread():
        torch.manual_seed(0)
        with gpytorch.settings.detach_test_caches(False):
            return model.train()(t).rsample().square().mean() + model.eval()(test).rsample().diff().square().sum()

    with linear_only():
        slope = gradients(spread(), [raw])
    raw.data += 1e-6
    upper = spread()
    raw.data -= 2e-6
    close(slope[0], (upper - spread()) / 2e-6, 1e-5)


def test_the_leave_one_out_loss_equals_gpytorchs():
    model = StockGP(*series(900, holes=False), KERNELS["sum"]())
    with linear_only():
        loss = stock_loss(model, sts.LeaveOneOutPseudoLikelihood)
        found = gradients(loss, model.parameters())
    expected = stock_loss(model, gpytorch.mlls.LeaveOneOutPseudoLikelihood)
    close(loss, expected, 1e-9)
    close(found, gradients(expected, model.parameters()), 1e-7)


def test_our_loss_is_linear_under_a_nan_policy():
    model = StockGP(*series(900), trend())
    with linear_only(), gpytorch.settings.observation_nan_policy("mask"):
        loss = stock_loss(model, sts.ExactMarginalLogLikelihood)
    close(loss, stock_loss(model), 1e-12)


@torch.no_grad()
def test_a_batch_of_targets_may_share_one_kernel():
    t, y, kernel = series(900)[0], torch.randn(2, 900), trend()
    model = sts.StructuralGP(t, y, kernel)
    with linear_only():
        loss, mean = stock_loss(model), model.eval()(t[:250]).mean
    close(loss[1], dense_log_likelihood(kernel, t, y[1], model.likelihood.noise), 1e-9)
    close(mean[1], dense_posterior(kernel, t, y[1], model.likelihood.noise, t[:250])[0], 1e-8)


@pytest.mark.parametrize("build", [StockGP, lambda *args: sts.StructuralGP(*args, diffuse=True)], ids=["stock", "ours"])
@pytest.mark.parametrize("first", [20.0, 100.0], ids=["inside", "ahead"])
@torch.no_grad()
def test_fantasies_and_new_training_data_equal_a_new_model(build, first):
    (t, y), new, values, test = series(900), first + torch.rand(4), torch.randn(3, 4), 105 + torch.arange(5.0)
    model = build(t, y, KERNELS["sum"]()).eval()
    whole = torch.cat([t, new]), torch.cat([y, values[1]])
    expected = build(*whole, model.covar_module).eval()(test)
    with linear_only():
        before = model(test).mean
        single, batched = (model.get_fantasy_model(new, v)(test) for v in (values[1], values))
        assert torch.equal(model(test).mean, before)
        model.set_train_data(*whole, strict=False)
        replaced = model(test)
    for mean in (single.mean, batched.mean[1], replaced.mean):
        close(mean, expected.mean, 1e-9)
    for variance in (single.variance, batched.variance[1], replaced.variance):
        close(variance, expected.variance, 1e-9)


def chain_lengths():
    return mock.patch.object(Chain, "__init__", autospec=True, side_effect=Chain.__init__)


@pytest.mark.parametrize("diffuse", [False, True])
def test_appending_and_forecasting_again_never_touch_the_history(diffuse):
    (t, y), new, values = series(900), 100 + torch.arange(5.0), torch.randn(5)
    model = sts.StructuralGP(t, y, KERNELS["sum"](), diffuse=diffuse)
    model.predict([100.0])
    with chain_lengths() as chains:
        for time, value in zip(new, values, strict=True):
            forecast = model.append(time, value).predict([110.0])
    assert max(call.args[3].shape[-2] for call in chains.call_args_list) <= 2
    expected = sts.StructuralGP(torch.cat([t, new]), torch.cat([y, values]), model.covar_module, diffuse=diffuse)
    close(forecast.mean, expected.predict([110.0]).mean, 1e-9)
    close(forecast.variance, expected.predict([110.0]).variance, 1e-9)
    close(model.log_likelihood(), expected.log_likelihood(), 1e-12)


def test_a_stock_model_filters_once_for_repeated_forecasts_and_again_after_a_change():
    model = StockGP(*series(900), trend()).eval()
    model(torch.tensor([100.0]))
    with chain_lengths() as chains:
        before = model(torch.tensor([120.0])).mean
    assert max(call.args[3].shape[-2] for call in chains.call_args_list) == 2
    model.covar_module.level_variance = 0.01
    after = model(torch.tensor([120.0])).mean
    assert not torch.allclose(after, before)
    close(after, copy.deepcopy(model).train().eval()(torch.tensor([120.0])).mean, 1e-10)


class DeepGP(gpytorch.models.ExactGP):
    """A network gives a warped time, two regressors and the mean."""

    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 5))
        self.covar_module = trend() + sts.RegressionKernel(active_dims=[1, 2])

    def parts(self, x):
        out = self.network(x / 50)
        return torch.cat([x + out[:, :1].exp(), out[:, 1:3]], -1), out[:, 3], out[:, 4].exp()

    def forward(self, x):
        features, mean, _ = self.parts(x)
        return gpytorch.distributions.MultivariateNormal(mean, self.covar_module(features))


def test_gradients_reach_a_network_through_times_regressors_mean_and_noise():
    t, y = series(900)
    model, test = DeepGP(t, y), torch.rand(250, 1) * 100
    features, mean, noise = model.parts(t[:, None])
    expected = dense_log_likelihood(model.covar_module, features, y - mean, noise)
    with linear_only():
        loss = model.likelihood(model(t), noise=model.parts(t[:, None])[2]).log_prob(y)
        found = gradients(loss, model.parameters())
        predicted = model.eval()(test).mean
    close(loss, expected, 1e-9)
    close(found, gradients(expected, model.parameters()), 1e-8)
    ahead, trend_of_network, _ = model.parts(test)
    dense_mean = dense_posterior(model.covar_module, features, y - mean, model.likelihood.noise, ahead)[0]
    close(predicted, trend_of_network + dense_mean, 1e-8)


def test_fit_trains_a_deep_kernel():
    model = DeepGP(*series(200))
    before, weights = stock_loss(model), model.network[0].weight.clone()
    with warnings.catch_warnings(action="ignore"):
        result = sts.fit(model, optimizer="adam", restarts=1, max_iter=30)
    assert result.log_likelihood > before + 20 and not torch.equal(weights, model.network[0].weight)


CHANGES = {
    "fixed noise": lambda model: setattr(model.likelihood, "noise", torch.full((60,), 0.01)),
    "targets": lambda model: model.train_targets.mul_(2),
    "period": lambda model: setattr(model.covar_module.kernels[1], "period", 7.0),
    "step": lambda model: setattr(model.covar_module.kernels[0], "step", 3.0),
    "diffuse": lambda model: setattr(model, "diffuse", True),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_no_change_leaves_a_stale_forecast(change):
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(60))
    model = sts.StructuralGP(*series(60), trend() + sts.SeasonalKernel(4), likelihood=likelihood)
    before = model.predict([9.0]).mean
    change(model)
    close(model.predict([9.0]).mean, copy.deepcopy(model).predict([9.0]).mean, 1e-12)
    assert not torch.allclose(model.predict([9.0]).mean, before)


def test_appended_fixed_noise_counts_once():
    (t, y), noise = series(60), torch.rand(62) + 0.1
    model = sts.StructuralGP(t, y, trend(), likelihood=gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise[:60]))
    model.predict([9.0])
    fantasy = model.get_fantasy_model([7.0], [1.0], noise=noise[60:61]).append([8.0], [2.0], noise[61:])
    t, y, test = torch.cat([t, torch.tensor([7.0, 8])]), torch.cat([y, torch.tensor([1.0, 2])]), torch.tensor([9.0])
    close(fantasy.log_likelihood(), dense_log_likelihood(trend(), t, y, noise), 1e-10)
    with chain_lengths() as chains:
        close(fantasy.predict(test).mean, dense_posterior(trend(), t, y, noise, test)[0], 1e-10)
    assert max(call.args[3].shape[-2] for call in chains.call_args_list) == 2 and len(model.likelihood.noise) == 60
