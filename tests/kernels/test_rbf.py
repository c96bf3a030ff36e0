"""The RBF and spectral mixture kernels under `as_state_space`, against GPyTorch's own dense arithmetic."""

import numpy as np
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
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


def rbf(**kwargs):
    return stock.ScaleKernel(stock.RBFKernel(**kwargs).initialize(lengthscale=1.3), **kwargs)


def mixture(**kwargs):
    kernel = stock.SpectralMixtureKernel(2, **kwargs)
    kernel.mixture_weights = torch.tensor([0.7, 0.3])
    kernel.mixture_means = torch.tensor([0.16, 0.9]).view(2, 1, 1)
    kernel.mixture_scales = torch.tensor([0.02, 0.3]).view(2, 1, 1)
    return kernel


def locally_periodic():
    return rbf() * stock.PeriodicKernel().initialize(lengthscale=30.0) + sts.LocalLevelKernel()


@pytest.mark.parametrize("tolerance", [0.5, 1e-3, 1e-6, 1e-9, 1e-10])
@pytest.mark.parametrize("make", [rbf, mixture])
@torch.no_grad()
def test_the_form_is_a_covariance_within_its_tolerance(make, tolerance):
    times = torch.cat([torch.zeros(1), torch.logspace(-4, 2, 150)])
    lag = times[:, None] - times
    exact = make()(lag.flatten(), torch.zeros(1)).to_dense().view_as(lag)
    form = sts.as_state_space(make(), tolerance=tolerance)(times) @ torch.eye(len(times))
    close(form, exact, tolerance)
    assert torch.linalg.eigvalsh(form).min() > -1e-9


def test_a_tolerance_out_of_reach_is_refused():
    with pytest.raises(ValueError, match=r"out of reach.*1e-10"):
        sts.as_state_space(rbf(), tolerance=1e-13)


@pytest.mark.filterwarnings("ignore:This kernel uses dense")
@pytest.mark.parametrize(("make", "count"), [(rbf, 2000), (mixture, 900), (locally_periodic, 250)])
def test_loss_gradients_and_predictions_match_the_dense_model(make, count):
    (t, y), kernel, test = series(count), make(), torch.rand(20) * count / 9
    model = StockGP(t, y, sts.as_state_space(kernel))
    with linear_only():
        loss = stock_loss(model)
        slopes = gradients(loss, model.parameters())
        posterior = model.eval()(test)
        mean, variance = posterior.mean, posterior.variance
    expected = dense_log_likelihood(kernel, t, y, model.likelihood.noise)
    close(loss, expected, 1e-8)
    close(slopes, gradients(expected, model.parameters()), 1e-7)
    with torch.no_grad():
        dense_mean, covariance = dense_posterior(kernel, t, y, model.likelihood.noise, test)
    close(mean, dense_mean, 1e-7)
    close(variance, covariance.diagonal(), 1e-7)


@pytest.mark.parametrize("make", [rbf, mixture])
def test_both_engines_take_a_batch_and_draw_samples(make, engine):
    kernel, t = make(batch_shape=torch.Size([2])), torch.rand(12) * 4
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    y = torch.randn(2, 12)
    model = sts.StructuralGP(t, y, sts.as_state_space(kernel))
    covariance = kernel(t).to_dense().detach()
    noisy = covariance + model.likelihood.noise[..., None] * torch.eye(12)
    close(model.log_likelihood(), torch.distributions.MultivariateNormal(0 * y, noisy).log_prob(y), 1e-8)
    with torch.no_grad():
        draws = model.covar_module(t).zero_mean_mvn_samples(5000)[:, 1]
    close(draws.T @ draws / len(draws), covariance[1], 0.1)  # five standard errors


@pytest.mark.parametrize("make", [rbf, mixture])
def test_unwrapped_they_stay_dense_and_the_warning_names_the_remedy(make):
    t, y = series(50)
    with pytest.warns(UserWarning, match="dense.*wrap the kernel in as_state_space"):
        model = sts.StructuralGP(t, y, make())
    close(model.log_likelihood(), dense_log_likelihood(make(), t, y, model.likelihood.noise), 1e-13)


@pytest.mark.filterwarnings("error")
def test_a_wrapped_kernel_keeps_its_form_in_a_larger_tree():
    wrapped = sts.as_state_space(rbf())
    assert sts.as_state_space(wrapped) is wrapped
    t, y = series(300)
    for kernel in (wrapped + sts.LocalLevelKernel(), stock.MaternKernel() * wrapped):
        with linear_only():
            assert sts.StructuralGP(t, y, kernel).log_likelihood().isfinite()


@pytest.mark.filterwarnings("ignore:This kernel uses dense")
def test_fit_finds_the_optimum_of_the_dense_model():
    t = torch.rand(200) * 20
    y = t.sin() + 0.2 * torch.randn(200)
    dense, fast = (sts.fit(sts.StructuralGP(t, y, k), restarts=1) for k in (rbf(), sts.as_state_space(rbf())))
    np.testing.assert_allclose(fast.log_likelihood, dense.log_likelihood, atol=1e-4)
