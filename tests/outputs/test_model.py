"""The model's methods, batches, dtypes and copies."""

import copy
import pickle

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from tests.outputs.dense import Case, inputs
from tests.tools import close, linear_only

T = torch.arange(40.0)


def data(*batch):
    y = torch.randn(*batch, len(T), 2).cumsum(-2)
    return y.masked_fill(torch.rand_like(y) < 0.2, torch.nan)


def model_of(y, covariance=((1.0, 0.5), (0.5, 2.0)), loadings=(1.0, -0.5), noise=((0.5, 0.2), (0.2, 0.3)), **options):
    batch = torch.as_tensor(covariance).shape[:-2]
    trend = sts.CorrelatedKernel(sts.LocalLinearTrendKernel(), 2, covariance=covariance, batch_shape=batch)
    cycle = sts.SharedKernel(sts.CycleKernel(period=9, damping=0.8), 2, loadings=loadings, batch_shape=batch)
    likelihood = sts.CorrelatedGaussianLikelihood(2, noise_covariance=noise, batch_shape=batch)
    return sts.MultitaskStructuralGP(options.pop("times", T), y, trend + cycle, likelihood=likelihood, **options)


def test_states_are_each_outputs_own_and_add_up_to_the_signal():
    model = model_of(data(), diffuse=True)
    states = model.states(T)
    assert states.names[:4] == ("trend.level[0]", "trend.slope[0]", "trend.level[1]", "trend.slope[1]")
    parts = model.decompose(T)
    close(parts["trend"].mean, states.mean[:, [0, 2]], 1e-10)
    close(parts["trend"].variance, states.variance[:, [0, 2]], 1e-10)
    close(parts["cycle"].mean, states.mean[:, 4:5] * torch.tensor([1.0, -0.5]), 1e-10)


def test_independent_outputs_are_separate_models(engine):
    y = data()
    y[25:, 1] += 30
    kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(), 2, covariance=[0.5, 2.0], rank=0)
    model = sts.MultitaskStructuralGP(T, y, kernel, diffuse=True)
    checks = model.diagnostics()
    assert "output 1" in str(checks)
    for output, variance in enumerate([0.5, 2.0]):
        alone = sts.StructuralGP(T, y[:, output], sts.LocalLevelKernel(level_variance=variance), diffuse=True)
        alone.likelihood.noise = 1.0
        expected = alone.diagnostics()
        close(checks.residuals[:, output], expected.residuals, 1e-9)
        close(checks.outlier_scores[:, output], expected.outlier_scores, 1e-9)
        close(checks.break_scores[:, output], expected.break_scores, 1e-9)
        close(checks.ljung_box.p_value[output], expected.ljung_box.p_value, 1e-9)
        close(model.predict(T)[:, output].covariance_matrix, alone.predict(T).covariance_matrix, 1e-9)


@pytest.mark.parametrize("seed", [1, 2])
def test_samples_have_the_joint_posterior(engine, seed):
    case = Case(seed, diffuse=True)
    x = inputs(3, 30)
    with torch.no_grad():
        mean, covariance = case.posterior(x)
        covariance = covariance + case.noise(x)
        draws = case.model.predict(x, observation_noise=True).sample(torch.Size([2000]))
    assert draws.shape == (2000, 3, case.outputs)
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (draws.flatten(1) - mean).T)
    close(white @ white.T / 2000, torch.eye(len(mean)), 0.12)


def test_each_series_of_a_batch_has_its_own_parameters_times_and_holes(engine):
    y = data(3)
    times = torch.rand(3, len(T)) * 40
    roots = torch.randn(2, 3, 2, 3)
    covariances, noises = roots @ roots.mT
    loadings = torch.randn(3, 2)
    batch = model_of(y, covariances, loadings, noises, times=times, diffuse=True)
    new = torch.randn(3, 1, 2)
    batch.append([41], new)
    for index in range(3):
        alone = model_of(y[index], covariances[index], loadings[index], noises[index], times=times[index], diffuse=True)
        alone.append([41], new[index])
        close(batch.log_likelihood()[index], alone.log_likelihood(), 1e-9)
        for x in ([3.0, 50.0], [45.0, 50.0]):
            close(batch.predict(x, True).covariance_matrix[index], alone.predict(x, True).covariance_matrix, 1e-8)
            close(batch.states(x).mean[index], alone.states(x).mean, 1e-8)
        close(batch.diagnostics().outlier_scores[index], alone.diagnostics().outlier_scores, 1e-8)
        close(batch.covar_module[index](T).to_dense(), alone.covar_module(T).to_dense(), 1e-12)


def test_singular_noise_is_the_limit_of_definite_noise():
    y = data()
    singular = model_of(y, noise=[[1.0, -2.0], [-2.0, 4.0]], diffuse=True)
    nearly = model_of(y, noise=[[1.0, -2.0], [-2.0, 4.0 + 1e-8]], diffuse=True)
    close(singular.log_likelihood(), nearly.log_likelihood(), 1e-7)
    close(singular.leave_one_out().variance, nearly.leave_one_out().variance, 1e-7)


def test_an_output_without_data_is_not_determined_under_a_flat_prior():
    y = data()
    y[:, 1] = torch.nan
    model = model_of(y, diffuse=True)
    assert model.log_likelihood().isfinite()
    assert model.states(T).variance[0].isinf().tolist() == [False, False, True, True, False, False]
    with pytest.raises(ValueError, match="not determined"):
        model.predict(T)


def test_given_noise_is_added_to_each_output():
    model = model_of(data())
    close(model.predict([41, 42], [1.0, 2.0]).variance, model.predict([41, 42]).variance + torch.tensor([1, 2]), 1e-12)


def test_float32_models_give_float32_results():
    y = data()
    expected = model_of(y, diffuse=True).predict([41], observation_noise=True)
    torch.set_default_dtype(torch.float32)
    model = model_of(y.float(), times=T.float(), diffuse=True)
    with torch.inference_mode():
        forecast = model.predict([41], observation_noise=True)
        assert forecast.sample().dtype == model.log_likelihood().dtype == torch.float32
    close(forecast.variance, expected.variance.float(), 1e-5)
    close(model_of(y, diffuse=True).predict([41], observation_noise=True).mean, expected.mean, 1e-12)


def test_copies_and_state_dicts_keep_everything():
    def build(places):
        in_space = gpytorch.kernels.MaternKernel(1.5)
        stations = sts.CorrelatedKernel(sts.LocalLevelKernel(), 2, covariance=in_space, locations=places)
        kernel = stations + sts.SharedKernel(sts.ExponentialKernel(), 2)
        return sts.MultitaskStructuralGP(T, y, kernel, mean=gpytorch.means.ConstantMean())

    y = data()
    model = build([0.0, 0.3])
    model.likelihood.noise_covariance = [[1.0, 0.3], [0.3, 0.5]]
    model.covar_module.kernels[1].loadings = [2.0, -1.0]
    expected = model.predict([41]).mean
    loaded = build([0.0, 5.0])
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(other.predict([41]).mean, expected, 1e-12)


def test_a_forecast_follows_every_change():
    y = data()
    model = model_of(y, mean=gpytorch.means.ConstantMean())
    trend, cycle = model.covar_module.kernels
    changes = [
        lambda: setattr(trend, "covariance", [[1.0, -0.9], [-0.9, 1.0]]),
        lambda: setattr(cycle, "loadings", [3.0, 1.0]),
        lambda: setattr(model.likelihood, "noise_covariance", [[2.0, -1.0], [-1.0, 2.0]]),
        lambda: setattr(model.mean_module.base_means[1], "constant", 50.0),
        lambda: model.train_targets[-1].fill_(9.0),
    ]
    for change in changes:
        before = model.predict([41]).mean
        change()
        assert not torch.equal(model.predict([41]).mean, before)
        close(model.predict([41]).mean, copy.deepcopy(model).predict([41]).mean, 1e-12)


def test_each_output_has_a_mean_of_states_that_follows_the_kernel():
    cycle = sts.CycleKernel(period=9)
    model = sts.MultitaskStructuralGP(T, data(), sts.SharedKernel(cycle, 2), mean=sts.InitialStateMean(cycle, [1, 0]))
    model.mean_module.base_means[1].initial_state = [3, 0]
    cycle.period = 4
    close(model.decompose([2])["mean"].mean, [[-1.0, -3.0]], 1e-12)


def test_a_subclass_with_its_own_forward_gives_the_same():
    class Halved(sts.MultitaskStructuralGP):
        def forward(self, x):
            return super().forward(x / 2)

    y = data()
    plain = model_of(y, times=T / 2, diffuse=True)
    halved = Halved(T, y, plain.covar_module, likelihood=plain.likelihood, diffuse=True)
    close(halved.log_likelihood(), plain.log_likelihood(), 1e-10)
    close(halved.predict([84]).mean, plain.predict([42]).mean, 1e-10)
    close(halved.leave_one_out().mean, plain.leave_one_out().mean, 1e-10)


def test_no_method_makes_a_matrix_over_the_times():
    times = torch.arange(400.0)
    model = model_of(torch.randn(400, 2), times=times, diffuse=True)
    loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with linear_only():
        total = loss(model(times), model.train_targets) * 800
        total.backward()
        noisy = model.predict(times + 0.5, observation_noise=True)
        assert noisy.log_prob(noisy.sample()).isfinite()
        assert noisy[:, 1].log_prob(noisy[:, 1].sample()).isfinite()
        assert model.diagnostics().residuals.shape == (400, 2)
    close(total, model.log_likelihood(), 1e-12)
