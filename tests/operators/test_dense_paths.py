"""What has no linear-time form is still exact, and says so."""

import math
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from tests.tools import StockGP, close, dense_log_likelihood, dense_posterior, series, stock_loss

NO_FORM = {
    "sum": (lambda: sts.LocalLevelKernel() + stock.RBFKernel(), torch.add),
    "product": (lambda: sts.LocalLevelKernel() * stock.RBFKernel(), torch.mul),
}


@pytest.mark.parametrize(("make", "operation"), NO_FORM.values(), ids=NO_FORM)
@pytest.mark.parametrize("build", [StockGP, sts.StructuralGP])
@torch.no_grad()
def test_a_kernel_without_a_form_is_exact_and_says_once_why_it_is_slow(make, operation, build):
    (t, y), kernel, test = series(900), make(), torch.rand(20) * 100
    with warnings.catch_warnings(record=True, action="always") as said:
        model = build(t, y, kernel)
        loss, posterior = stock_loss(model), model.eval()(test)
    assert len(said) == 1 and "RBFKernel" in str(said[0].message)
    close(kernel(t).to_dense(), operation(*(part(t).to_dense() for part in kernel.kernels)), 1e-12)
    close(loss, dense_log_likelihood(kernel, t, y, model.likelihood.noise), 1e-9)
    mean, covariance = dense_posterior(kernel, t, y, model.likelihood.noise, test)
    close(posterior.mean, mean, 1e-8)
    close(posterior.covariance_matrix, covariance, 1e-8)


@torch.no_grad()
def test_an_iterative_solver_that_is_called_directly_comes_with_a_warning():
    t, y = series(20, holes=False)
    with pytest.warns(UserWarning, match=r"iterative solver.*MultivariateNormal"):
        sts.LocalLevelKernel()(t).add_jitter(1.0).sqrt_inv_matmul(y)


@pytest.mark.filterwarnings("ignore:This kernel uses dense")
def test_a_huge_initial_variance_in_a_dense_model_is_right_or_warns():
    t, y = series(100, holes=False)

    def log_likelihood(variance):
        trend = sts.LocalLinearTrendKernel(initial_level_variance=variance, initial_slope_variance=variance)
        return stock_loss(StockGP(t, y, trend + stock.RBFKernel())) + math.log(variance)

    flat = sts.StructuralGP(t, y, sts.LocalLinearTrendKernel() + sts.as_state_space(stock.RBFKernel()), diffuse=True)
    flat.likelihood.noise = gpytorch.likelihoods.GaussianLikelihood().noise
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Some prior variances")
        close(log_likelihood(1e7), flat.log_likelihood(), 1e-6)
    with pytest.warns(UserWarning, match=r"few correct digits.*diffuse=True"):
        log_likelihood(1e11)


@pytest.mark.filterwarnings("ignore:This kernel uses dense")
def test_a_dense_stock_kernel_has_second_derivatives_and_works_under_torch_func():
    t, y = series(30)
    model = StockGP(t, y, sts.LocalLevelKernel() + stock.RBFKernel())
    raw = model.covar_module.kernels[1].raw_lengthscale

    def by_hand(raw):
        squares = ((t[:, None] - t) / torch.nn.functional.softplus(raw)).square()
        covariance = 1 + torch.minimum(t[:, None], t) + (-squares / 2).exp() + model.likelihood.noise * torch.eye(30)
        seen = ~y.isnan()
        return torch.distributions.MultivariateNormal(0 * y[seen], covariance[seen][:, seen]).log_prob(y[seen])

    (slope,) = torch.autograd.grad(stock_loss(model), raw, create_graph=True)
    close(torch.autograd.grad(slope, raw)[0], torch.autograd.functional.hessian(by_hand, raw)[0, 0], 1e-9)
    model.eval()
    growth = torch.autograd.functional.jacobian(lambda x: model(x).mean, t[:3] + 0.01)
    close(torch.func.jacfwd(lambda x: model(x).mean)(t[:3] + 0.01), growth, 1e-9)


def test_a_dense_matrix_that_would_not_fit_is_refused_at_once():
    with pytest.raises(ValueError, match=r"over the limit.*as_state_space"):
        sts.LocalLevelKernel()(torch.arange(1e5)).to_dense()


class Brownian(stock.Kernel):
    """The default local level, as a plain GPyTorch kernel."""

    def forward(self, x1, x2, diag=False, **_):
        return 1 + (torch.minimum(x1, x2)[..., 0] if diag else torch.minimum(x1, x2.mT))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, kernel):
        inducing = gpytorch.variational.CholeskyVariationalDistribution(6)
        super().__init__(gpytorch.variational.VariationalStrategy(self, torch.arange(6.0)[:, None] + 0.5, inducing))
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))


def test_a_variational_model_equals_one_with_a_plain_kernel():
    (t, y), results = series(60, holes=False), []
    for kernel in (sts.LocalLevelKernel(), Brownian()):
        torch.manual_seed(0)
        model = Variational(kernel)
        elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, 60)(model(t), y)
        slope = torch.autograd.grad(elbo, model.variational_strategy.inducing_points)[0]
        results.append([elbo, slope, model.eval()(t).covariance_matrix])
    for ours, plain in zip(*results, strict=True):
        close(ours, plain, 1e-8)


class Multitask(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        self.kernel = stock.MultitaskKernel(kernel, 2)

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(torch.zeros(len(x), 2), self.kernel(x))


def test_a_multitask_model_equals_one_with_a_plain_kernel():
    t, y, results = series(40)[0], torch.randn(40, 2), []
    for kernel in (sts.LocalLevelKernel(), Brownian()):
        torch.manual_seed(0)
        model = Multitask(t, y, kernel)
        loss, posterior = stock_loss(model), model.eval()(torch.tensor([1.0, 7.0]))
        results.append([loss, posterior.mean, posterior.covariance_matrix])
    for ours, plain in zip(*results, strict=True):
        close(ours, plain, 1e-8)
