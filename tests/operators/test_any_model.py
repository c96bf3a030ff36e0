"""Random models, written in the ways that GPyTorch allows, against dense algebra in float64."""

import copy
import operator
from contextlib import ExitStack, nullcontext

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock
from gpytorch import settings
from hypothesis import Phase, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator, RootLinearOperator

import gpytorch_sts as sts
from tests.tools import close, gradients, linear_only, never_iterative

pytestmark = pytest.mark.filterwarnings("ignore:This kernel uses dense")

OURS = {
    "level": lambda: sts.LocalLevelKernel(level_variance=0.1),
    "trend": lambda: sts.LocalLinearTrendKernel(initial_slope_variance=1e-3, level_variance=0.1, slope_variance=1e-5),
    "season": lambda: sts.SeasonalKernel(12, 2, seasonal_variance=1e-3),
    "exponential": lambda: sts.ExponentialKernel(decay=0.1),
}
WITH_A_FORM = {
    "matern": lambda: stock.MaternKernel(1.5).initialize(lengthscale=9.0),
    "constant": stock.ConstantKernel,
}
WITHOUT_A_FORM = {
    "rbf": lambda: stock.RBFKernel().initialize(lengthscale=7.0),
    "rq": lambda: stock.RQKernel().initialize(lengthscale=5.0),
}
LEAVES = OURS | WITH_A_FORM | WITHOUT_A_FORM
JOINS = {"+": operator.add, "*": operator.mul, "stock +": stock.AdditiveKernel, "stock *": stock.ProductKernel}


def trees(names):
    def grown(branches):
        return st.tuples(st.just("scale"), branches) | st.tuples(st.sampled_from(list(JOINS)), branches, branches)

    return st.recursive(st.sampled_from(list(names)), grown, max_leaves=2)


def leaves_of(tree):
    return [tree] if isinstance(tree, str) else [leaf for branch in tree[1:] for leaf in leaves_of(branch)]


def built(tree):
    if isinstance(tree, str):
        return LEAVES[tree]()
    return stock.ScaleKernel(built(tree[1])) if tree[0] == "scale" else JOINS[tree[0]](*map(built, tree[1:]))


def matrix_of(kernel, x):
    """From the matrices of the leaves alone, by plain tensor arithmetic."""
    if isinstance(kernel, stock.ScaleKernel):
        return kernel.outputscale * matrix_of(kernel.base_kernel, x)
    if not hasattr(kernel, "kernels"):
        return kernel(x).to_dense()
    matrices = torch.stack([matrix_of(part, x) for part in kernel.kernels])
    return matrices.prod(0) if "Product" in type(kernel).__name__ else matrices.sum(0)


def ones(x):
    return x.new_ones(len(x))


def eye(x):
    return torch.eye(len(x))


def gate(x):
    return torch.sigmoid(x.reshape(-1, 1) / 4 - 2)


def switch(x):
    return DiagLinearOperator(gate(x)[:, 0])


# Each way to write forward(), from the kernels a and b and the inputs; and the same from the matrices A and B.
FORWARDS = {
    "a + b at the root": (lambda a, b, x: (a + b)(x), lambda a, b, x: a + b),
    "b + a at the root": (lambda a, b, x: (b + a)(x), lambda a, b, x: a + b),
    "b * a at the root": (lambda a, b, x: (b * a)(x), lambda a, b, x: a * b),
    "sum": (lambda a, b, x: a(x) + b(x), lambda a, b, x: a + b),
    "sum, stock first": (lambda a, b, x: (b(x) + b(x)).add(a(x)), lambda a, b, x: a + 2 * b),
    "python's sum": (lambda a, b, x: sum([b(x), a(x)]), lambda a, b, x: a + b),
    "product": (lambda a, b, x: a(x) * b(x), lambda a, b, x: a * b),
    "product, stock first": (lambda a, b, x: b(x).mul(a(x)), lambda a, b, x: a * b),
    "constants": (lambda a, b, x: 0.5 * b(x) + a(x) / 4 + 3.0, lambda a, b, x: b / 2 + a / 4 + 3),
    "jitter": (lambda a, b, x: (a(x) + b(x)).add_jitter(0.25), lambda a, b, x: a + b + eye(x) / 4),
    "jitter first": (lambda a, b, x: b(x).add_jitter(0.25) + a(x), lambda a, b, x: a + b + eye(x) / 4),
    "diagonal": (lambda a, b, x: DiagLinearOperator(ones(x)) + a(x) + b(x), lambda a, b, x: a + b + eye(x)),
    "changepoint": (lambda a, b, x: a(x) + switch(x) @ b(x) @ switch(x), lambda a, b, x: a + switch(x) @ b @ switch(x)),
    "weighted": (lambda a, b, x: switch(x) @ a(x) @ switch(x) + b(x), lambda a, b, x: switch(x) @ a @ switch(x) + b),
    "stock product first": (lambda a, b, x: b(x) * b(x) + a(x), lambda a, b, x: a + b * b),
    "stock constant first": (lambda a, b, x: (b(x) + 1) * a(x), lambda a, b, x: a * (b + 1)),
    "broadcast": (lambda a, b, x: gate(x) * a(x) * gate(x).T + b(x), lambda a, b, x: gate(x) * a * gate(x).T + b),
    "low rank": (
        lambda a, b, x: RootLinearOperator(gate(x)) + a(x) + b(x),
        lambda a, b, x: a + b + gate(x) * gate(x).T,
    ),
    "jitter in a product": (lambda a, b, x: a(x).add_jitter(0.25) * b(x), lambda a, b, x: (a + eye(x) / 4) * b),
}
SETTINGS = {
    "slow log_prob": lambda: settings.fast_computations(False, False, False),
    "fast_pred_var": settings.fast_pred_var,
    "fast_pred_samples": settings.fast_pred_samples,
    "never Cholesky": lambda: settings.max_cholesky_size(0),
    "mask": lambda: settings.observation_nan_policy("mask"),
    "attached": lambda: settings.detach_test_caches(False),
    "no debug": lambda: settings.debug(False),
    "memory_efficient": settings.memory_efficient,
    "skip_logdet": settings.skip_logdet_forward,
    "eager": lambda: settings.lazily_evaluate_kernels(False),
}


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, a, b, way):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean().initialize(constant=0.5)
        self.a = a
        self.b = b
        self.way = way

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), FORWARDS[self.way][0](self.a, self.b, x))


def by_dense_algebra(model, x, y, test):
    model = copy.deepcopy(model).double()
    seen = ~y.isnan()
    both = torch.cat([x[seen], test]).double()
    count = int(seen.sum())
    prior = FORWARDS[model.way][1](matrix_of(model.a, both), matrix_of(model.b, both), both)
    factor = torch.linalg.cholesky(prior[:count, :count] + model.likelihood.noise * torch.eye(count))
    residuals = y[seen].double() - model.mean_module.constant
    density = torch.distributions.MultivariateNormal(0 * residuals.detach(), scale_tril=factor).log_prob(residuals)
    weights = torch.cholesky_solve(prior[:count, count:], factor)
    mean = model.mean_module.constant + weights.T @ residuals
    variance = (prior[count:, count:] - weights.T @ prior[:count, count:]).diagonal()
    return density / len(y), gradients(density / len(y), model.parameters()), mean, variance


@hypothesis_settings(max_examples=100, phases=[Phase.generate])
@given(
    a=st.tuples(st.sampled_from(list(JOINS)), st.sampled_from(list(OURS)), trees(WITH_A_FORM)) | trees(OURS),
    b=trees(WITH_A_FORM | WITHOUT_A_FORM) | st.just("exponential"),
    way=st.sampled_from(list(FORWARDS)),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    chosen=st.sets(st.sampled_from(list(SETTINGS)), max_size=3),
    count=st.sampled_from([30, 250, 830]),
)
def test_the_loss_its_gradients_and_predictions_are_exact_and_linear_where_they_can_be(a, b, way, dtype, chosen, count):
    torch.manual_seed(0)
    x = (torch.randperm(count) * 0.5).to(dtype)
    y = ((x / 5).sin() + x / 100 + 0.3 * torch.randn(count)).to(dtype)
    y[3] = torch.nan
    test = torch.tensor([2.25, count / 2 + 1, count / 2 + 6], dtype=dtype)
    model = Model(x, y, built(a), built(b), way).to(dtype)
    has_form = not set(leaves_of(b)) & set(WITHOUT_A_FORM)

    with ExitStack() as stack:
        for name in chosen:
            stack.enter_context(SETTINGS[name]())
        stack.enter_context(never_iterative())
        stack.enter_context(linear_only() if has_form else nullcontext())
        loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        slopes = gradients(loss, model.parameters())
        posterior = model.eval()(test)
        found = loss, slopes, posterior.mean, posterior.variance
        assert model.likelihood(posterior).rsample().isfinite().all()

    # A float32 model rounds its parameters after their transform, which the float64 copy does not.
    tolerance = 1e-6 if dtype == torch.float64 else 2e-5
    for actual, expected in zip(found, by_dense_algebra(model, x, y, test), strict=True):
        assert actual.dtype == dtype
        close(actual.double(), expected, tolerance)
