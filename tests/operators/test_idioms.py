"""Less common ways of using a kernel in GPyTorch, each against the plain way."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator

import gpytorch_sts as sts
from tests.tools import StockGP, close, dense_log_likelihood, linear_only, never_iterative, series, stock_loss

TEST = torch.tensor([3.5, 95.0, 99.0])


def assert_same_model(model, plain, tolerance=1e-9):
    close(stock_loss(model).double(), stock_loss(plain), tolerance)
    found, expected = model.eval()(TEST.to(model.train_targets.dtype)), plain.eval()(TEST)
    close(found.mean.double(), expected.mean, tolerance)
    close(found.variance.double(), expected.variance, tolerance)


class Wrapper(stock.Kernel):
    """A user's kernel around others, on a time that it stretches."""

    def __init__(self):
        super().__init__()
        self.level = sts.LocalLevelKernel()
        self.matern = stock.MaternKernel()

    def forward(self, x1, x2, **params):
        return self.level(2 * x1, 2 * x2, **params) + self.matern(2 * x1, 2 * x2, **params)


class Tripled(sts.LocalLevelKernel):
    def forward(self, x1, x2, **params):
        return 3 * super().forward(x1, x2, **params)


class Matrix(stock.Kernel):
    def __init__(self):
        super().__init__()
        self.trend = sts.LocalLinearTrendKernel()

    def forward(self, x1, x2, **params):
        return self.trend(x1, x2).to_dense()


def test_a_users_kernel_around_ours_stays_linear():
    data, matern = series(900), stock.MaternKernel()
    matern.lengthscale = matern.lengthscale / 2
    with linear_only():
        assert_same_model(StockGP(*data, Wrapper()), StockGP(*data, sts.LocalLevelKernel(level_variance=2) + matern))


def test_a_subclass_with_its_own_forward_is_obeyed_inside_a_sum():
    data, plain = series(900), sts.LocalLevelKernel(initial_variance=3, level_variance=3)
    with linear_only():
        assert_same_model(*(StockGP(*data, k + sts.ExponentialKernel()) for k in (Tripled(), plain)))
        close(*(sts.StructuralGP(*data, k, diffuse=True).predict(TEST).mean for k in (Tripled(), plain)), 1e-9)


def test_a_kernel_that_makes_a_matrix_of_ours_is_run_in_float64():
    t, y = (values.float() for values in series(900))
    with never_iterative(), pytest.warns(UserWarning, match="Matrix turns a state-space kernel into a matrix"):
        plain = StockGP(t.double(), y.double(), sts.LocalLinearTrendKernel())
        assert_same_model(StockGP(t, y, Matrix()).float(), plain, 1e-5)


def test_other_algebra_is_dense_and_says_why():
    (t, y), kernel = series(900), sts.LocalLevelKernel()
    expected = dense_log_likelihood(kernel, t, y, 0.5)
    learned = torch.eye(900, requires_grad=True)
    covariances = {
        "subtracted": (2 * kernel(t) - kernel(t)).add_jitter(0.5),
        "added to a DenseLinearOperator": DenseLinearOperator(learned / 2) + kernel(t),
    }
    for cause, covariance in covariances.items():
        with never_iterative(), pytest.warns(UserWarning, match=cause):
            close(MultivariateNormal(torch.zeros(900), covariance).log_prob(y), expected, 1e-9)


def test_prior_samples_under_a_stock_root_are_exact():
    t, kernel = series(900)[0], stock.ScaleKernel(sts.LocalLevelKernel())
    draws = []
    for covariance in (kernel(t), sts.as_state_space(kernel)(t)):
        torch.manual_seed(0)
        with linear_only():
            draws.append(MultivariateNormal(torch.zeros(900), covariance).rsample())
    assert torch.equal(*draws)


def test_a_batch_under_a_stock_root_leaves_the_users_inputs_alone():
    t, y = series(900, holes=False)
    kernel = stock.ScaleKernel(sts.LocalLevelKernel(batch_shape=[2])) + stock.ScaleKernel(stock.MaternKernel())
    with linear_only():
        loss = stock_loss(StockGP(t, torch.stack([y, 2 * y]), kernel))
        stock.MultitaskKernel(sts.LocalLevelKernel(batch_shape=[2]), 2).forward(t[:9, None], t[:9, None])
    close(loss[1], stock_loss(StockGP(t, 2 * y, sts.as_state_space(kernel)[1])), 1e-10)
    assert not t.requires_grad


def test_a_variational_model_builds_no_matrix_over_its_data_even_with_a_dense_kernel():
    class Sparse(gpytorch.models.ApproximateGP):
        def __init__(self):
            inducing = variational.CholeskyVariationalDistribution(6)
            super().__init__(variational.VariationalStrategy(self, torch.arange(6.0)[:, None] + 1, inducing))
            self.kernel = stock.ScaleKernel(sts.LocalLevelKernel()) + stock.ScaleKernel(stock.RQKernel())

        def forward(self, x):
            return MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    t, model = series(900)[0], Sparse()
    with linear_only(), warnings.catch_warnings(action="ignore"):
        close(model(t).variance, model.kernel(t, diag=True), 1e-4)  # it starts at the prior, but for GPyTorch's jitter
