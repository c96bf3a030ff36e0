"""Importing BoTorch changes GPyTorch's global settings, so these run in a process of their own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import gpytorch
import torch

import gpytorch_sts as sts
from tests.tools import close, dense_log_likelihood, dense_posterior, linear_only, series


def use_botorch():
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP

    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    (t, y), test = series(900, holes=False), torch.rand(250, 1) * 100
    kernel = sts.LocalLevelKernel() + sts.DampedCosineKernel(period=6, decay=0.05)
    model = SingleTaskGP(t[:, None], y[:, None], covar_module=kernel, outcome_transform=None)
    before = dense_log_likelihood(kernel, t, y, model.likelihood.noise)
    with linear_only():
        fit_gpytorch_mll(sts.ExactMarginalLogLikelihood(model.likelihood, model))
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        posterior = model.posterior(test)
        mean, variance = posterior.mean[:, 0], posterior.variance[:, 0]
    constant, noise = model.mean_module.constant, model.likelihood.noise
    assert dense_log_likelihood(kernel, t, y - constant, noise) > before + 100
    expected, covariance = dense_posterior(kernel, t, y - constant, noise, test)
    close(mean, expected + constant, 1e-8)
    close(variance, covariance.diagonal(), 1e-8)

    standardised = SingleTaskGP(t[:, None], y[:, None], covar_module=kernel)
    with linear_only():
        posterior = standardised.posterior(test)
        mean, variance = posterior.mean[:, 0], posterior.variance[:, 0]
        assert posterior.distribution.rsample().shape == (250,)
    expected, covariance = dense_posterior(kernel, t, (y - y.mean()) / y.std(), standardised.likelihood.noise, test)
    close(mean, y.mean() + y.std() * expected, 1e-8)
    close(variance, y.var() * covariance.diagonal(), 1e-8)

    candidates = test[:12].reshape(4, 3, 1).clone().requires_grad_()
    acquisition = qLogExpectedImprovement(standardised, best_f=y.mean())
    assert torch.autograd.gradcheck(acquisition, candidates, atol=1e-4)

    ours = sts.StructuralGP(t, y, kernel)
    with linear_only():
        result, value = sts.fit(ours, restarts=1), ours.log_likelihood()
    close(value, dense_log_likelihood(kernel, t, y, ours.likelihood.noise), 1e-9)
    return result.converged


def test_botorch_models_and_our_own_stay_exact_and_linear():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(use_botorch).result()
