"""GPyTorch's own recipes for several outputs, in a stock ExactGP, against dense algebra."""

from contextlib import nullcontext

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import KroneckerProductLinearOperator

import gpytorch_sts as sts
from tests.tools import close, gradients, linear_only, never_iterative

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TASKS = 3


def level(**options):
    return sts.LocalLevelKernel(**options)


def between(index_kernel):
    return index_kernel.covar_factor @ index_kernel.covar_factor.T + index_kernel.var.diag()


def multitask_matrix(kernel, x):
    return torch.kron(kernel.data_covar_module(x).to_dense(), between(kernel.task_covar_module))


def batch_matrix(kernel, x):
    return sum(torch.kron(matrix, torch.eye(TASKS)[i].diag()) for i, matrix in enumerate(kernel(x).to_dense()))


def as_it_is(kernel, mean, x):
    return MultitaskMultivariateNormal(mean, kernel(x))


def from_batch(kernel, mean, x):
    return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(mean.mT, kernel(x)))


def by_hand(kernel, mean, x):
    covariance = KroneckerProductLinearOperator(kernel.data_covar_module(x), kernel.task_covar_module.covar_matrix)
    return MultitaskMultivariateNormal(mean, covariance)


RECIPES = {
    "MultitaskKernel": (
        lambda: stock.MultitaskKernel(level() + stock.MaternKernel(), TASKS),
        as_it_is,
        multitask_matrix,
    ),
    "wrapped": (
        lambda: sts.as_state_space(stock.MultitaskKernel(stock.MaternKernel(1.5), TASKS)),
        as_it_is,
        lambda kernel, x: multitask_matrix(kernel.kernels[0], x),
    ),
    "LCMKernel": (
        lambda: stock.LCMKernel([level(), stock.ScaleKernel(sts.CycleKernel(5.0)), stock.MaternKernel(0.5)], TASKS),
        as_it_is,
        lambda kernel, x: sum(multitask_matrix(part, x) for part in kernel.covar_module_list),
    ),
    "Kronecker product": (lambda: stock.MultitaskKernel(level(), TASKS), by_hand, multitask_matrix),
    "from_batch_mvn": (lambda: level(level_variance=[0.5, 1, 2], batch_shape=[TASKS]), from_batch, batch_matrix),
}


class Outputs(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, distribution, rank):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(TASKS, rank=rank))
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean().initialize(constant=0.3), TASKS)
        self.kernel = kernel
        self.distribution = distribution

    def forward(self, x):
        return self.distribution(self.kernel, self.mean_module(x), x)

    def noise(self, count):
        likelihood = self.likelihood
        of_tasks = likelihood.task_noises.diag() if likelihood.rank == 0 else likelihood.task_noise_covar
        return torch.kron(torch.eye(count), of_tasks + likelihood.noise * torch.eye(TASKS))


def dense_answers(prior, noise, mean, y):
    """For the rows of y and then the test rows: the log density, and the posterior's mean and covariance."""
    seen = (~y.isnan()).nonzero()[:, 0]
    factor = torch.linalg.cholesky(prior[seen][:, seen] + noise[seen][:, seen])
    density = torch.distributions.MultivariateNormal(mean[seen], scale_tril=factor).log_prob(y[seen])
    cross = prior[seen, len(y) :]
    weights = torch.cholesky_solve(cross, factor)
    return (
        density,
        mean[len(y) :] + weights.T @ (y - mean[: len(y)])[seen],
        prior[len(y) :, len(y) :] - weights.T @ cross,
    )


def check(model, matrix, guard, policy="ignore"):
    (x,), y = model.train_inputs, model.train_targets
    test = torch.tensor([[2.25], [200.0], [203.0]])
    held_out = torch.randn(len(test), TASKS)
    with guard(), gpytorch.settings.observation_nan_policy(policy):
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y) * y.numel()
        slopes = gradients(loss, model.parameters())
        noisy = model.likelihood(model.eval()(test))
        found = noisy.mean, noisy.variance, noisy.log_prob(held_out)
        assert noisy.rsample().shape == held_out.shape
    draws = (noisy.rsample(torch.Size([300])) - noisy.mean) / noisy.stddev
    both = torch.cat([x, test])
    rows = matrix(model.kernel, both), model.noise(len(x)), model.mean_module(both).flatten(), y.flatten()
    density, mean, covariance = dense_answers(*rows)
    covariance = covariance + model.noise(len(test))
    close(loss, density, 1e-8)
    close(slopes, gradients(density, model.parameters()), 1e-7)
    expected = mean, covariance.diagonal(), MultivariateNormal(mean, covariance).log_prob(held_out.flatten())
    for actual, wanted in zip(found, expected, strict=True):
        close(actual.flatten(), wanted.flatten(), 1e-7)
    close(noisy.covariance_matrix, covariance, 1e-7)
    assert 0.7 < draws.square().mean() < 1.3


def data(count):
    x, y = torch.rand(count) * 100, torch.randn(count, TASKS)
    return x, y.masked_fill(torch.rand_like(y) < 0.15, torch.nan)


@pytest.mark.parametrize(("kernel", "distribution", "matrix"), RECIPES.values(), ids=RECIPES)
@pytest.mark.parametrize(("rank", "policy"), [(0, "ignore"), (2, "ignore"), (0, "mask"), (1, "mask")])
def test_each_recipe_is_exact_and_linear(kernel, distribution, matrix, rank, policy):
    check(Outputs(*data(280), kernel(), distribution, rank), matrix, linear_only, policy)


@pytest.mark.parametrize("name", ["MultitaskKernel", "from_batch_mvn"])
@pytest.mark.parametrize("rank", [0, 2])
def test_the_scan_engine_serves_them_too(name, rank):
    kernel, distribution, matrix = RECIPES[name]
    with sts.settings.engine("scan"):
        check(Outputs(*data(20), kernel(), distribution, rank), matrix, nullcontext)


@pytest.mark.parametrize("rank", [0, 2])
def test_a_base_without_a_form_is_exact_and_names_itself(rank):
    multitask = Outputs(*data(280), stock.MultitaskKernel(level() + stock.RQKernel(), TASKS), as_it_is, rank)
    batch = Outputs(*data(280), level(batch_shape=[TASKS]) + stock.RQKernel(), from_batch, rank)
    for model, matrix in ((multitask, multitask_matrix), (batch, batch_matrix)):
        with pytest.warns(UserWarning, match="RQKernel"):
            check(model, matrix, never_iterative)


class Indexed(gpytorch.models.ExactGP):
    def __init__(self, inputs, y, way):
        super().__init__(inputs, y, gpytorch.likelihoods.GaussianLikelihood())
        self.time = sts.LocalLinearTrendKernel(slope_variance=0.01, active_dims=[0])
        self.task = stock.IndexKernel(TASKS, active_dims=[1] if way.endswith("kernels") else None)
        self.way = way

    def forward(self, t, i):
        both = torch.cat([t, i], -1)
        covariance = {
            "ours first": lambda: self.time(t).mul(self.task(i)),
            "index first": lambda: self.task(i).mul(self.time(t)),
            "our product of kernels": lambda: (self.time * self.task)(both),
            "stock product of kernels": lambda: (self.task * self.time)(both),
        }[self.way]()
        return MultivariateNormal(torch.zeros(len(t), dtype=t.dtype), covariance)


@pytest.mark.parametrize("way", ["ours first", "index first", "our product of kernels", "stock product of kernels"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_product_with_an_index_kernel_is_exact_and_linear(way, dtype):
    t, i, y = torch.rand(905, 1).mul(100).to(dtype), torch.randint(TASKS, (905, 1)), torch.randn(900).to(dtype)
    model = Indexed((t[:900], i[:900]), y, way).to(dtype)
    with linear_only():
        loss = model.likelihood(model(t[:900], i[:900])).log_prob(y)
        slopes = gradients(loss, model.parameters())
        posterior = model.eval()(t[900:], i[900:])
        found = loss, slopes, posterior.mean, posterior.variance
    model.double()
    prior = model.time(t.double()).to_dense() * between(model.task)[i, i.T]
    density, mean, covariance = dense_answers(
        prior, model.likelihood.noise * torch.eye(900), torch.zeros(905), y.double()
    )
    expected = density, gradients(density, model.parameters()), mean, covariance.diagonal()
    for actual, wanted in zip(found, expected, strict=True):
        assert actual.dtype == dtype
        close(actual.double(), wanted, 1e-7 if dtype == torch.float64 else 1e-5)


def test_a_batch_of_test_points_and_fantasies():
    x, y = data(30)
    model = Outputs(x[:28], y[:28], stock.MultitaskKernel(level(), TASKS), as_it_is, 2).eval()
    test = torch.rand(2, 4, 1) + 100
    close(model(test).mean[1], model(test[1]).mean, 1e-10)
    fantasy = model.get_fantasy_model(x[28:], y[28:])
    model.set_train_data(x, y, strict=False)
    close(fantasy(test).mean, model(test).mean, 1e-10)
