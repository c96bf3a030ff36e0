"""`fit` under every mode and option, with broken models, and what its result may depend on."""

import copy
import io
import itertools
import pickle
import pickletools
import sys
import threading

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from gpytorch_sts.models.fitting import optimizers
from tests.tools import StockGP, close, never_iterative, stock_loss

YEARS, FLOW = sts.datasets.nile()
BEST = -633.46456  # Durbin and Koopman's local level


def nile(kernel=None, **options):
    return sts.StructuralGP(YEARS, FLOW, kernel or sts.LocalLevelKernel(), diffuse=True, **options)


def assert_same_errors(found, expected, tolerance=1e-9):
    assert list(found) == list(expected)
    for name in expected:
        close(found[name], expected[name], tolerance)


# Modes


def stock_with_fixed_noise():
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full((100,), 1e4), learn_additional_noise=True)
    kernel = sts.LocalLevelKernel(origin=1871, level_variance_prior=gpytorch.priors.LogNormalPrior(7.0, 1.0))
    return StockGP(YEARS.clone(), FLOW.clone(), kernel, likelihood, gpytorch.means.ConstantMean())


BUILDERS = {
    "structural": nile,
    "float32": lambda: sts.StructuralGP(YEARS.float(), FLOW.float(), sts.LocalLevelKernel(), diffuse=True),
    "knots": lambda: nile(sts.SmoothTrendKernel(knots=[1890, 1900], origin=1871)),
    "stock": stock_with_fixed_noise,
    "dense": lambda: StockGP(YEARS[:30].clone(), FLOW[:30].clone(), stock.ScaleKernel(stock.RBFKernel())),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_it_learns_in_any_mode_whichever_mode_the_model_was_made_in(name):
    expected = sts.fit(BUILDERS[name](), restarts=1)
    expected_errors = expected.standard_errors()
    inference = torch.inference_mode
    for made_in, fitted_in in [(torch.enable_grad, inference), (inference, inference), (inference, torch.no_grad)]:
        with made_in():
            model = BUILDERS[name]()
        parameters = list(model.parameters())
        with fitted_in():
            result = sts.fit(model, restarts=1)
            errors = result.standard_errors()
        assert result.converged and result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
        assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))
        assert_same_errors(errors, expected_errors, 1e-4)


def test_a_forecast_with_a_given_kernel_learns_under_inference_mode():
    with torch.inference_mode():
        forecast = sts.forecast(FLOW.numpy(), 1, kernel=sts.LocalLevelKernel(), transform="none")
    assert forecast.mean.item() == pytest.approx(798.367, rel=1e-4)


@pytest.mark.parametrize(
    ("optimizer", "dtype", "batch", "diffuse"),
    list(itertools.product(["lbfgs", "adam"], [torch.float32, torch.float64], [(), (2,)], [False, True])),
)
def test_every_combination_of_options_reaches_the_maximum(optimizer, dtype, batch, diffuse):
    def model_in(dtype):
        y = torch.stack([FLOW, FLOW.flip(0) / 100])[:, :40] if batch else FLOW[:40]
        kernel = sts.LocalLevelKernel(batch_shape=batch)
        return sts.StructuralGP(torch.arange(40).to(dtype), y.to(dtype), kernel, diffuse=diffuse)

    expected = sts.fit(model_in(torch.float64)).log_likelihood
    torch.set_default_dtype(dtype)
    model = model_in(dtype)
    result = sts.fit(model, optimizer=optimizer, restarts=1)
    assert np.all(np.asarray(result.converged))
    np.testing.assert_allclose(result.log_likelihood, expected, atol=2e-3, rtol=0)
    np.testing.assert_allclose(model.log_likelihood().detach(), expected, atol=2e-3, rtol=0)
    tensors = [*model.parameters(), *result.parameters.values(), *result.standard_errors().values()]
    assert {tensor.dtype for tensor in tensors} == {dtype}


def test_a_float32_model_gets_back_its_own_data_and_keeps_what_was_float64():
    torch.set_default_dtype(torch.float32)
    x = (YEARS + 0.1)[:, None]
    y = FLOW.float()
    model = StockGP(x, y, sts.LocalLevelKernel())
    model.register_buffer("offset", torch.tensor(0.1, dtype=torch.float64))
    sts.fit(model, restarts=1)
    assert model.train_inputs[0] is x and model.train_targets is y
    assert model.offset.item() == 0.1


def test_dropout_leaves_the_global_generator_alone_and_follows_the_seed():
    features = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Dropout(), torch.nn.Linear(4, 1))
    model = StockGP(torch.linspace(0, 1, 20), FLOW[:20] / 1000, sts.ExponentialKernel(), features=features)
    state = torch.get_rng_state()
    with pytest.warns(UserWarning, match="not converged"):
        first, second = (sts.fit(copy.deepcopy(model), optimizer="adam", restarts=1, max_iter=5) for _ in range(2))
    assert first.summary() == second.summary() and torch.equal(state, torch.get_rng_state())


def test_it_does_not_need_the_part_of_torch_that_imports_sympy(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch.fx.experimental.symbolic_shapes", None)
    assert sts.fit(nile()).converged


# Honesty


def test_each_start_is_recorded_at_the_loss_that_it_reached(monkeypatch):
    optimize, limit = optimizers.OPTIMIZERS["lbfgs"]
    runs = []

    def watched(function, *arguments):
        losses = []

        def recorded(z, active):
            loss, gradient = function(z, active)
            losses.append(loss[0])
            return loss, gradient

        outcome = optimize(recorded, *arguments)
        runs.append((min(losses), outcome.loss[0]))
        return outcome

    monkeypatch.setitem(optimizers.OPTIMIZERS, "lbfgs", (watched, limit))
    result = sts.fit(nile())
    assert all(reached == reported for reached, reported in runs)
    assert sum(reached < -BEST + 0.01 for reached, _ in runs) >= 2
    assert result.log_likelihood == pytest.approx(-min(runs)[0], abs=1e-9)


def test_a_variance_that_starts_next_to_zero_does_not_stay_there():
    result = sts.fit(nile(sts.LocalLevelKernel(level_variance=1e-40)), restarts=1)
    assert result.converged and result.log_likelihood == pytest.approx(BEST, abs=1e-4)


class Broken(gpytorch.means.Mean):
    def __init__(self, function):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(1))
        self.function = function

    def forward(self, x):
        return self.function(self.weight) * torch.ones_like(x[..., 0])


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.parametrize("kernel", [sts.ExponentialKernel, stock.RQKernel])
@pytest.mark.parametrize(("function", "cause"), [(lambda w: w * torch.nan, "NaN|nan"), (torch.sqrt, "gradient")])
def test_a_broken_model_is_refused_and_left_as_it_was(optimizer, kernel, function, cause):
    model = StockGP(YEARS[:20], FLOW[:20], kernel(), mean=Broken(function))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=cause):
        sts.fit(model, optimizer=optimizer)
    torch.testing.assert_close(model.state_dict(), before)


def test_a_broken_series_does_not_look_converged_and_does_not_spoil_the_others():
    mean = gpytorch.means.ConstantMean(batch_shape=[2]).requires_grad_(False)
    mean.raw_constant.data[1] = torch.nan
    kernel = sts.ExponentialKernel(batch_shape=[2])
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=[2])
    with pytest.warns(UserWarning, match="not converged for 1 of 2"):
        result = sts.fit(StockGP(YEARS, FLOW.expand(2, -1), kernel, likelihood, mean))
    assert result.converged.tolist() == [True, False] and result.log_likelihood[1].isnan()
    alone = sts.fit(StockGP(YEARS, FLOW, sts.ExponentialKernel()))
    assert result.log_likelihood[0].item() == pytest.approx(alone.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_a_wall_of_nan_is_no_optimum(optimizer):
    model = StockGP(YEARS, FLOW, sts.ExponentialKernel(variance=1).fix("variance", "decay"))
    model.mean_module = Broken(lambda w: torch.where(w < 0.25, 1000 * w, torch.nan))
    with pytest.warns(UserWarning, match="not converged"):
        assert not sts.fit(model, optimizer=optimizer, restarts=1, max_iter=150).converged


def test_parameters_that_an_optimiser_left_as_nan_start_afresh():
    model = nile()
    for parameter in model.parameters():
        parameter.data.fill_(torch.nan)
    assert sts.fit(model).log_likelihood == pytest.approx(BEST, abs=1e-4)


def test_a_diffuse_slope_that_is_damped_away_does_not_earn_an_endless_likelihood():
    with pytest.warns(UserWarning, match="damping stopped at"):
        result = sts.fit(nile(sts.DampedTrendKernel()), restarts=1)
    at_the_floor = sts.fit(nile(sts.DampedTrendKernel(damping=np.exp(-10)).fix("damping")))
    assert result.log_likelihood == pytest.approx(at_the_floor.log_likelihood, abs=1e-3)


# The result


def test_the_result_does_not_follow_or_touch_the_model_or_its_data():
    x, y = YEARS.clone(), FLOW.clone()
    for model in (nile(), StockGP(x, y, sts.LocalLevelKernel())):
        result = sts.fit(model)
        expected = copy.deepcopy(result).summary(standard_errors=True)
        y.mul_(3)
        model.train_targets.add_(torch.arange(100))
        model.covar_module.level_variance = 5.0
        model.covar_module.fix("level_variance")
        model.eval().float()
        state = copy.deepcopy(model.state_dict())
        assert result.summary(standard_errors=True) == expected
        torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
        assert not model.training


def test_a_pickled_result_has_standard_errors_and_names_nothing_of_the_optimiser():
    result = sts.fit(nile())
    saved = pickle.dumps(result)
    assert_same_errors(pickle.loads(saved).standard_errors(), result.standard_errors())
    names = {text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)}
    assert {name for name in names if "fitting" in name or "starts" in name} == {"gpytorch_sts.models.fitting.result"}


def test_a_model_may_keep_its_results_and_what_cannot_be_copied():
    model = nile()
    model.results = []
    model.computed = 2 * model.likelihood.raw_noise
    for _ in range(8):
        model.results.append(sts.fit(model, restarts=1))
    assert len(pickle.dumps(model.results[-1])) < 16 * len(pickle.dumps(model.results[0]))
    model.lock = threading.Lock()
    result = sts.fit(model)
    assert result.converged
    with pytest.raises(ValueError, match="copy of the model"):
        result.standard_errors()


def test_a_variance_of_zero_and_a_scale_that_appears_twice_have_no_standard_error():
    result = sts.fit(nile(stock.ScaleKernel(sts.LocalLinearTrendKernel())))
    errors = {name.rpartition(".")[2]: error.isnan().item() for name, error in result.standard_errors().items()}
    assert errors == {"noise": False, "outputscale": True, "slope_variance": True, "level_variance": True}


# Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_log_file_gets_no_bar_unasked_and_few_lines_if_asked(monkeypatch):
    monkeypatch.setattr("gpytorch_sts.foundation.progress._PATIENCE", 0)
    written = {}
    for stream, progress in [(io.StringIO, None), (io.StringIO, True), (Terminal, None), (Terminal, False)]:
        monkeypatch.setattr(sys, "stderr", stream())
        sts.fit(nile(), progress=progress)
        written[stream, progress] = sys.stderr.getvalue()
    assert not written[io.StringIO, None] and not written[Terminal, False] and written[Terminal, None]
    assert 0 < written[io.StringIO, True].count("\r") <= 3
    assert "evaluations" in written[io.StringIO, True] and "%" not in written[io.StringIO, True]


# Stock models


def assert_stationary(model):
    gradients = torch.autograd.grad(stock_loss(model), list(model.parameters()))
    assert max(gradient.abs().max() for gradient in gradients) < 1e-2


def test_a_dense_kernel_on_other_columns_starts_from_their_scale():
    x = torch.rand(60, 2) * torch.tensor([1e4, 1e-2])
    y = (x[:, 0] / 2e3).sin() + (x[:, 1] * 400).cos() + 0.1 * torch.randn(60)
    model = StockGP(x, y, stock.ScaleKernel(stock.RBFKernel(ard_num_dims=2)))
    assert sts.fit(model).converged
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.1, rel=0.3)
    assert_stationary(model)


def test_a_dense_stock_model_is_exact_with_missing_values_and_past_the_limit_of_cholesky():
    y = FLOW.clone()
    y[::5] = torch.nan
    expected = sts.fit(StockGP(YEARS, y, sts.as_state_space(stock.ScaleKernel(stock.MaternKernel(0.5)))))
    with gpytorch.settings.max_cholesky_size(10), never_iterative():
        holes = sts.fit(StockGP(YEARS, y, stock.ScaleKernel(stock.MaternKernel(0.5))))
        seen = ~y.isnan()
        dropped = sts.fit(StockGP(YEARS[seen], y[seen], stock.ScaleKernel(stock.MaternKernel(0.5))))
    assert [holes.log_likelihood, dropped.log_likelihood] == pytest.approx([expected.log_likelihood] * 2, abs=1e-4)


class StockMultitask(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        constraint = gpytorch.constraints.Positive()
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, noise_constraint=constraint)
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
        self.covar_module = stock.MultitaskKernel(kernel, 2)

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def test_a_stock_multitask_model_finds_the_same_maximum_in_any_units():
    t = torch.arange(40.0)
    y = (t / 4).sin()[:, None] + 0.3 * torch.randn(40, 2)
    dense = sts.fit(StockMultitask(t, y, stock.MaternKernel(1.5)))
    units = torch.tensor([1e4, 1e-3])
    linear = sts.fit(StockMultitask(t, y * units, sts.as_state_space(stock.MaternKernel(1.5))))
    assert dense.converged and linear.converged
    assert linear.log_likelihood + 40 * units.log().sum().item() == pytest.approx(dense.log_likelihood, abs=1e-3)
    assert dense.bic - dense.aic == pytest.approx((np.log(80) - 2) * 10)
