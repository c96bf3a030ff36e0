"""Random structures and holes, against dense algebra."""

import gpytorch
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_sts as sts
from tests.outputs.dense import Case, inputs
from tests.tools import close, gradients

SEEDS = st.integers(0, 2**31)
ENGINES = st.sampled_from(["sequential", "scan"])


@settings(max_examples=40)
@given(SEEDS, st.booleans(), ENGINES)
def test_the_likelihood_and_its_gradient(seed, diffuse, engine):
    case = Case(seed, diffuse)
    with sts.settings.engine(engine):
        value = case.model.log_likelihood()
        slopes = gradients(value, case.model.parameters())
    expected = case.log_likelihood()
    close(value, expected, 1e-8)
    close(slopes, gradients(expected, case.model.parameters()), 1e-8)


@settings(max_examples=30)
@given(SEEDS, st.booleans(), ENGINES)
def test_the_posterior_between_times_and_outputs(seed, diffuse, engine):
    case = Case(seed, diffuse)
    x = torch.cat([inputs(4, 30), case.x[:1]])
    with torch.no_grad(), sts.settings.engine(engine):
        mean, covariance = case.posterior(x)
        signal = case.model.predict(x)
        assert isinstance(signal, gpytorch.distributions.MultitaskMultivariateNormal)
        close(signal.mean, mean.view(5, -1), 1e-8)
        close(signal.variance, covariance.diag().view(5, -1), 1e-8)
        close(signal.covariance_matrix, covariance, 1e-8)

        noisy = case.model.predict(x, observation_noise=True)
        covariance = covariance + case.noise(x)
        close(noisy.covariance_matrix, covariance, 1e-8)
        values = torch.randn_like(signal.mean)
        values[1, 0] = torch.nan
        kept = ~values.isnan().flatten()
        expected = torch.distributions.MultivariateNormal(mean[kept], covariance[kept][:, kept], validate_args=False)
        close(noisy.log_prob(values), expected.log_prob(values.flatten()[kept]), 1e-8)


@settings(max_examples=15)
@given(SEEDS, ENGINES)
def test_residuals_are_those_of_the_rows_in_order(seed, engine):
    case = Case(seed, diffuse=False)
    with torch.no_grad(), sts.settings.engine(engine):
        matrix, residuals, *_ = case.given()
        precision = matrix.inverse()
        left_out = case.model.leave_one_out()
        close(left_out.variance.flatten()[case.seen], 1 / precision.diag(), 1e-8)
        close((case.y - left_out.mean).flatten()[case.seen], precision @ residuals / precision.diag(), 1e-8)

        checks = case.model.diagnostics()
        order = case.x[:, 0].repeat_interleave(case.outputs)[case.seen].argsort(stable=True)
        factor = torch.linalg.cholesky(matrix[order][:, order])
        close(checks.residuals.flatten()[case.seen][order], torch.linalg.solve(factor, residuals[order]), 1e-8)
        assert checks.residuals[case.y.isnan()].isnan().all()


@pytest.mark.filterwarnings("ignore:The data do not determine")
@settings(max_examples=15)
@given(SEEDS, st.booleans(), ENGINES)
def test_appending_equals_starting_with_all_rows(seed, diffuse, engine):
    case = Case(seed, diffuse)
    order = case.x[:, 0].argsort()
    x = case.x[order]
    y = case.y[order]
    future = inputs(2, 5) + torch.tensor([30.0, 0.0, 0.0])
    with torch.no_grad(), sts.settings.engine(engine):
        mean, covariance = case.posterior(future)
        model = case.model
        model.set_train_data(x[:26], y[:26], strict=False)
        for row in range(26, 30):
            model.predict(future)
            model.append(x[row : row + 1], y[row])
        close(model.predict(future).mean.flatten(), mean, 1e-8)
        close(model.predict(future).covariance_matrix, covariance, 1e-8)
        close(sum(part.mean for part in model.decompose(future).values()).flatten(), mean, 1e-8)


@settings(max_examples=10)
@given(SEEDS)
def test_a_stock_exact_gp_gives_the_same(seed):
    case = Case(seed, diffuse=False)

    class Stock(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(case.x, case.y, case.model.likelihood)
            self.covar_module = case.model.covar_module

        def forward(self, x):
            mean = case.mean(x).view(len(x), -1)
            return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.covar_module(x))

    model = Stock()
    loss = sts.ExactMarginalLogLikelihood(model.likelihood, model)
    close(loss(model(case.x), case.y) * case.y.numel(), case.log_likelihood(), 1e-8)
    x = inputs(3, 30)
    mean, covariance = case.posterior(x)
    close(model.eval()(x).mean.flatten(), mean, 1e-8)
    close(model(x).covariance_matrix, covariance, 1e-8)
