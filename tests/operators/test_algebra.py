"""Algebra on covariances and on distributions, in float32, against formulas that are written out in float64."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as stock
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator, RootLinearOperator

import gpytorch_sts as sts
from tests.tools import StockGP, close, linear_only, never_iterative, stock_loss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = 820  # above the size at which GPyTorch turns to iterative solvers
T = torch.arange(COUNT, dtype=torch.float32)
Y = (T / 9).sin() + T / 50 + (T * T).cos() / 3
TEST = torch.tensor([7.25, COUNT + 1, COUNT + 9], dtype=torch.float32)
NOISE = 0.25
ROUNDING = 2e-5  # of parameters after their transform, in float32


def level(x):
    return 1 + torch.minimum(x[:, None], x)


def matern(x):
    return (-(x[:, None] - x).abs() / 8).exp()


def gate(x):
    return torch.sigmoid(x.flatten() / 100 - 4)


def outer(x):
    return gate(x)[:, None] * gate(x)


def identity(x):
    return torch.eye(len(x), dtype=x.dtype)


class Gated(stock.Kernel):
    def __init__(self):
        super().__init__()
        self.level = sts.LocalLevelKernel()

    def forward(self, x1, x2, **_):
        return DiagLinearOperator(gate(x1)) @ self.level(x1, x2) @ DiagLinearOperator(gate(x2))


class Model(gpytorch.models.ExactGP):
    def __init__(self, covariance):
        super().__init__(T, Y, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=NOISE))
        self.level = sts.LocalLevelKernel()
        self.levels = sts.LocalLevelKernel(batch_shape=[2])
        self.matern = stock.MaternKernel(0.5).initialize(lengthscale=8.0)
        self.gated = Gated()
        self.covariance = covariance
        self.float()

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(len(x)), self.covariance(self, x))


def normal(mean, covariance):
    return torch.distributions.MultivariateNormal(mean, covariance, validate_args=False)


def by_hand(formula, test=TEST, noise=NOISE):
    """The distribution of the targets, and the mean and covariance of the posterior."""
    prior = formula(torch.cat([T, test]).double())
    marginal = prior[:COUNT, :COUNT] + noise * torch.eye(COUNT)
    weights = torch.linalg.solve(marginal, prior[:COUNT, COUNT:])
    covariance = prior[COUNT:, COUNT:] - weights.T @ prior[:COUNT, COUNT:]
    return normal(torch.zeros(COUNT), marginal), weights.T @ Y.double(), covariance


def assert_right(model, formula, guard):
    with guard:
        loss = stock_loss(model)
        posterior = model.eval()(TEST)
        found = loss, posterior.mean, posterior.variance
    marginal, mean, covariance = by_hand(formula)
    for actual, expected in zip(found, (marginal.log_prob(Y.double()), mean, covariance.diagonal()), strict=True):
        close(actual.double(), expected, ROUNDING)


LINEAR = {
    "stock product first": (lambda m, x: m.matern(x) * m.matern(x) * m.level(x), lambda x: matern(x) ** 2 * level(x)),
    "stock constant first": (lambda m, x: m.matern(x) + 1 + m.level(x), lambda x: matern(x) + 1 + level(x)),
    "evaluated": (lambda m, x: m.matern(x).evaluate_kernel() + m.level(x), lambda x: matern(x) + level(x)),
    "numpy's number": (lambda m, x: m.level(x) * np.float32(2), lambda x: 2 * level(x)),
    "sum over a batch": (lambda m, x: m.levels(x).sum(-3), lambda x: 2 * level(x)),
    "product over a batch": (lambda m, x: m.levels(x).prod(-3), lambda x: level(x) ** 2),
    "low rank": (lambda m, x: m.level(x).add_low_rank(gate(x)[:, None]), lambda x: level(x) + outer(x)),
    "times a root": (lambda m, x: m.level(x) * RootLinearOperator(gate(x)[:, None]), lambda x: level(x) * outer(x)),
    "broadcast": (lambda m, x: gate(x)[:, None] * m.level(x) * gate(x), lambda x: level(x) * outer(x)),
    "gates in a kernel": (lambda m, x: m.gated(x), lambda x: level(x) * outer(x)),
}


@pytest.mark.parametrize(("covariance", "formula"), LINEAR.values(), ids=LINEAR)
def test_algebra_in_forward_is_exact_and_linear(covariance, formula):
    assert_right(Model(covariance), formula, linear_only())


def test_a_jitter_that_is_written_as_a_matrix_needs_no_dense_algebra():
    model = Model(lambda m, x: m.level(x) + identity(x) / 2)
    assert_right(model, lambda x: level(x) + identity(x) / 2, never_iterative())


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [(lambda m, x: m.level(x).to_dense() - 0.5, "plain matrix.*rounded"), (lambda m, x: m.level(x) - 0.5, "added to")],
    ids=["matrix", "less a constant"],
)
def test_what_must_be_dense_is_never_iterative_and_says_why(covariance, cause):
    with pytest.warns(UserWarning, match=cause):
        assert_right(Model(covariance), lambda x: level(x) - 0.5, never_iterative())


def test_a_subclass_of_the_structural_model_takes_stock_algebra_too():
    class Subclass(sts.StructuralGP):
        def forward(self, x):
            wiggles = stock.MaternKernel(0.5).initialize(lengthscale=8.0)(x)
            return MultivariateNormal(x.new_zeros(len(x)), wiggles * wiggles + self.covar_module(x))

    model = Subclass(T, Y, sts.LocalLevelKernel())
    model.likelihood.noise = NOISE
    with linear_only():
        found = model.log_likelihood(), model.predict(TEST).mean
    marginal, mean, _ = by_hand(lambda x: matern(x) ** 2 + level(x))
    close(found[0].double(), marginal.log_prob(Y.double()), ROUNDING)
    close(found[1].double(), mean, ROUNDING)


def test_a_sparse_model_that_also_holds_its_base_kernel_stays_sparse():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    base = stock.ScaleKernel(sts.LocalLevelKernel())
    model = StockGP(T.double(), Y.double(), stock.InducingPointKernel(base, T[::80].double(), likelihood), likelihood)
    expected = stock_loss(model)
    model.base = base
    with linear_only():
        assert stock_loss(model) == expected


def test_a_stock_model_that_forward_calls_is_left_to_gpytorch():
    inner = StockGP(T[:9], Y[:9], stock.RBFKernel()).float().eval()
    expected = inner(T).variance
    assert torch.equal(Model(lambda m, x: m.level(x).add_diagonal(inner(x).variance))(T).variance, 1 + T + expected)


def test_given_variances_are_added_once_to_the_learned_extra_noise():
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(COUNT), learn_additional_noise=True)
    likelihood.second_noise = 0.5
    model = sts.StructuralGP(T, Y, sts.LocalLevelKernel(), likelihood=likelihood)
    covariance = by_hand(level, noise=1.5)[2]
    close(model.predict(TEST, observation_noise=[3.0]).variance.double(), covariance.diagonal() + 3.5, ROUNDING)


@torch.no_grad()
def test_a_stock_operator_that_holds_ours_is_exact_outside_any_model():
    model = Model(None)
    covariance = (2 * model.matern(T) + model.level(T)).add_jitter(NOISE)
    expected = by_hand(lambda x: 2 * matern(x) + level(x))[0]
    with linear_only():
        found = covariance.solve(Y), MultivariateNormal(0 * Y, covariance).entropy()
    close(found[0].double(), expected.precision_matrix @ Y.double(), ROUNDING)
    close(found[1].double(), expected.entropy(), ROUNDING)
    with never_iterative():
        close(covariance.cholesky().to_dense().double(), expected.scale_tril, ROUNDING)
        close(covariance.eigvalsh()[0].double(), torch.linalg.eigvalsh(expected.covariance_matrix)[0], ROUNDING)


@pytest.fixture(scope="module")
def posteriors():
    """Of two models at 250 times, each with its mean and covariance by hand."""
    test = T[:250] + 0.5
    ways = {level: lambda m, x: m.level(x), matern: lambda m, x: sts.as_state_space(m.matern)(x)}
    with torch.no_grad():
        return [(Model(way).eval()(test), *by_hand(formula, test)[1:]) for formula, way in ways.items()]


def assert_spread(draws, variance):
    close((draws.var(0) / variance).mean().double(), 1.0, 0.05)  # over six standard errors


def test_the_sum_of_two_posteriors_is_linear_but_for_its_density(posteriors):
    (first, second), means, covariances = zip(*posteriors, strict=True)
    with linear_only():
        total = (first + second).add_jitter(NOISE)
        variance = total.variance
        draws = total.rsample(torch.Size([190]))
    expected = normal(sum(means), sum(covariances) + NOISE * torch.eye(250))
    close(variance.double(), expected.variance, ROUNDING)
    assert_spread(draws, variance)
    with pytest.warns(UserWarning, match="sum of posteriors"):
        close(total.log_prob(Y[:250]).double(), expected.log_prob(Y[:250].double()), ROUNDING)


def test_independent_posteriors_as_outputs_are_linear(posteriors):
    distributions, means, covariances = zip(*posteriors, strict=True)
    values = torch.stack([Y[:250], Y[:250] / 2], -1)
    with linear_only():
        joint = MultitaskMultivariateNormal.from_independent_mvns(distributions)
        density = joint.log_prob(values)
        draws = joint.rsample(torch.Size([190]))
    each = normal(torch.stack(means), torch.stack(covariances))
    close(density.double(), each.log_prob(values.T.double()).sum(), ROUNDING)
    assert_spread(draws, each.variance.T)


def test_a_model_whose_outputs_are_not_interleaved_predicts_each_of_them():
    class Outputs(StockGP):
        def forward(self, x):
            return MultitaskMultivariateNormal.from_independent_mvns([super().forward(x)] * 2)

    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_task_noise=False).initialize(noise=NOISE)
    model = Outputs(T, torch.stack([Y, -Y], -1), sts.LocalLevelKernel(), likelihood).float().eval()
    with never_iterative(), pytest.warns(UserWarning, match="not interleaved"):
        found = model(TEST).mean
    mean = by_hand(level)[1]
    close(found.double(), torch.stack([mean, -mean], -1), ROUNDING)
