"""Every kernel against its references, and its engine path against its dense form."""

import pytest
import torch

import gpytorch_sts as sts
from tests.catalogue import CASES, every_case, every_engine
from tests.tools import close, dense_log_likelihood, dense_posterior, gradients


@every_case
@torch.no_grad()
def test_closed_form_state_space_form_state_equation_and_paper_agree(case):
    kernel, x = case.kernel(), case.x
    expected = torch.tensor(case.state_equation(case.times))
    close(kernel(x).to_dense(), expected, 1e-9)
    close(kernel(x) @ torch.eye(len(x)), expected, 1e-9)
    close(kernel(x, diag=True), expected.diagonal(), 1e-9)
    rows, columns = [7, 0, 3], [1, 8, 3, 4]
    close(kernel(x[rows], x[columns]).to_dense(), expected[rows][:, columns], 1e-9)
    close(kernel(x[rows], x[columns]) @ torch.eye(4), expected[rows][:, columns], 1e-9)
    if case.paper:
        close(kernel(x).to_dense(), case.paper(case.times), 1e-9)


@every_case
@every_engine
def test_likelihood_prediction_and_gradients_match_the_dense_form(case):
    kernel, x = case.kernel(), case.x[torch.randperm(len(case.x))]
    y = torch.randn(len(x))
    y[[1, 4]] = torch.nan
    model = sts.StructuralGP(x[:-2], y[:-2], kernel)
    expected = dense_log_likelihood(kernel, x[:-2], y[:-2], model.likelihood.noise)
    close(model.log_likelihood(), expected, 1e-9)
    close(gradients(model.log_likelihood(), model.parameters()), gradients(expected, model.parameters()), 1e-8)
    for test in (x[-4:], case.x[-1:]):  # among the data, and from the last state
        mean, covariance = dense_posterior(kernel, x[:-2], y[:-2], model.likelihood.noise, test)
        posterior = model.predict(test)
        close(posterior.mean, mean, 1e-8)
        close(posterior.variance, covariance.diagonal(), 1e-8)
        close(posterior.covariance_matrix, covariance, 1e-8)


@every_case
def test_gradients_match_finite_differences(case):
    kernel = case.kernel()
    model = sts.StructuralGP(case.x, torch.randn(len(case.x)), kernel, diffuse=True)
    parameters = [p for p in model.parameters() if p.requires_grad]
    assert torch.autograd.gradcheck(lambda *_: model.log_likelihood(), parameters, fast_mode=False, atol=1e-6)


@every_case
def test_each_series_of_a_batch_is_its_own_kernel(case):
    kernel = case.kernel().expand_batch((2, 3))
    for parameter in kernel.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    x, y = case.x, torch.randn(2, 3, len(case.x))
    single = kernel[1, 2]
    close(kernel(x).to_dense()[1, 2], single(x).to_dense(), 1e-12)
    close(kernel(x, diag=True)[1, 2], single(x, diag=True), 1e-12)
    shifted = torch.stack([x + 3, x.flip(0), x])
    for inputs in (x, shifted):
        batched, alone = (
            sts.StructuralGP(inputs, y, kernel, diffuse=True),
            sts.StructuralGP(x, y[1, 2], single, diffuse=True),
        )
        close(batched.log_likelihood()[1, 2], alone.log_likelihood(), 1e-9)
        close(batched.predict(x[-3:]).mean[1, 2], alone.predict(x[-3:]).mean, 1e-8)


@every_case
@torch.no_grad()
def test_prior_samples_have_the_kernels_covariance(case):
    covariance = case.kernel()(case.x)
    draws, expected = covariance.zero_mean_mvn_samples(20_000), covariance.to_dense()
    scale = expected.diagonal().sqrt()
    assert ((draws.T @ draws / len(draws) - expected) / scale.outer(scale)).abs().max() < 0.05  # five standard errors


@pytest.mark.parametrize(
    "name",
    [
        "local",
        "damped",
        "cycle-damped",
        "seasonal-real",
        "carma-3-2",
        "sum",
        "dynamic-regression",
        "quasi-periodic",
        "local-off-step",
        "damped-knots",
        "product-of-sums",
    ],
)
def test_gradients_in_times_regressors_targets_and_noise(name):
    kernel, x = CASES[name].kernel(), CASES[name].x
    x = (x + 0.04 * torch.rand_like(x) + 0.01).flip(0).requires_grad_()
    y, noise = torch.randn(len(x), requires_grad=True), torch.rand(len(x)).add(0.5).requires_grad_()

    def terms(x, y, noise):
        return kernel(x).add_diagonal(noise).inv_quad_logdet(y[:, None], logdet=True)

    assert torch.autograd.gradcheck(terms, (x, y, noise))
