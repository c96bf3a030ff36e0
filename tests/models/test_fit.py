import gpytorch
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from gpytorch_sts.models.fitting import objective
from tests.tools import StockGP, close, linear_only, series


def nile(scale=1.0, **kwargs):
    years, flow = sts.datasets.nile()
    return sts.StructuralGP(years, flow * scale, sts.LocalLevelKernel(**kwargs), diffuse=True)


@pytest.mark.parametrize(("scale", "optimizer"), [(1, "lbfgs"), (1e8, "lbfgs"), (1e-6, "lbfgs"), (1e8, "adam")])
def test_the_nile_in_any_units(scale, optimizer):
    model = nile(scale)
    result, forecast = sts.fit(model, optimizer=optimizer), model.predict([1971], observation_noise=True)
    assert result.converged
    assert result.log_likelihood + 99 * torch.tensor(scale).double().log() == pytest.approx(-633.46456, abs=1e-4)
    assert model.likelihood.noise.item() / scale**2 == pytest.approx(15098.5, rel=1e-3)
    assert model.covar_module.level_variance.item() / scale**2 == pytest.approx(1469.18, rel=1e-3)
    assert forecast.mean.item() / scale == pytest.approx(798.367, rel=1e-4)
    assert forecast.stddev.item() / scale == pytest.approx(143.527, rel=1e-4)


def test_the_result_reports_criteria_and_standard_errors():
    model = nile()
    result = sts.fit(model)
    assert result.aic == pytest.approx(2 * 633.46456 + 6, abs=1e-3)
    assert result.bic == pytest.approx(2 * 633.46456 + 3 * 4.60517, abs=1e-3)
    raws = [model.likelihood.raw_noise, model.covar_module.raw_level_variance]
    slope = torch.cat(torch.autograd.grad(model.log_likelihood(), raws, create_graph=True))
    curvature = torch.stack([torch.cat(torch.autograd.grad(s, raws, retain_graph=True)) for s in slope])
    expected = (-curvature).inverse().diagonal().sqrt() * torch.cat(raws).exp()
    close(torch.cat([error.flatten() for error in result.standard_errors().values()]), expected, 1e-4)
    assert "level_variance" in result.summary(standard_errors=True)


@pytest.mark.parametrize("damping", [None, 0.9])
def test_the_sunspot_cycle_is_found_unaided(damping):
    cycle = sts.CycleKernel(damping=damping)
    sts.fit(sts.StructuralGP(*sts.datasets.sunspots(), sts.LocalLevelKernel() + cycle, diffuse=True))
    assert 10 < cycle.period < 12


def test_fixed_parameters_stay_and_priors_pull():
    fixed, zero = nile(level_variance=500.0), nile(level_variance=0)
    pulled = nile(level_variance_prior=gpytorch.priors.LogNormalPrior(4.0, 0.01))
    fixed.covar_module.fix("level_variance")
    for model in (fixed, zero, pulled):
        sts.fit(model)
    assert fixed.covar_module.level_variance.item() == pytest.approx(500, rel=1e-12)
    assert zero.covar_module.level_variance == 0
    assert zero.likelihood.noise.item() == pytest.approx(zero.train_targets.var().item(), rel=1e-4)
    assert pulled.covar_module.level_variance.log().item() == pytest.approx(4, abs=0.01)


def test_it_is_seeded_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second = (sts.fit(nile(), restarts=10, seed=3) for _ in range(2))
    assert first.summary() == second.summary() and first.log_likelihood == second.log_likelihood
    assert torch.equal(state, torch.get_rng_state())


def test_it_says_when_it_has_not_converged(capsys):
    with pytest.warns(UserWarning, match="not converged"):
        assert not sts.fit(nile(), max_iter=2, progress=True).converged
    assert "best loss" in capsys.readouterr().err


def failing(monkeypatch, error, when):
    """Make one evaluation raise, and return the log-likelihoods of those before and after it."""
    score, seen = objective.score, []

    def patched(*args):
        result = score(*args)
        seen.append(result.log_likelihood.item())
        if len(seen) == when:
            raise error
        return result

    monkeypatch.setattr(objective, "score", patched)
    return seen


def test_it_survives_a_start_that_fails(monkeypatch):
    failing(monkeypatch, RuntimeError("no luck"), when=3)
    with pytest.warns(UserWarning, match="starts of fit failed"):
        assert sts.fit(nile()).log_likelihood == pytest.approx(-633.46456, abs=1e-4)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_interrupted_fit_leaves_the_best_parameters_so_far(monkeypatch, error, dtype):
    model = sts.StructuralGP(*(v.to(dtype) for v in sts.datasets.nile()), sts.LocalLevelKernel(), diffuse=True).eval()
    seen = failing(monkeypatch, error, when=6)
    with pytest.raises(error):
        sts.fit(model)
    assert model.log_likelihood().item() == pytest.approx(max(seen[:-1]), rel=1e-6)
    assert not model.training and model.predict([1971]).mean.dtype == dtype


def test_each_series_of_a_batch_converges_as_it_would_alone():
    years, flow = sts.datasets.nile()
    y = torch.stack([flow, flow.flip(0) * 1e-5, torch.randn(100).cumsum(0), torch.randn(100)])
    y[1, 60:] = torch.nan
    together = sts.fit(sts.StructuralGP(years, y, sts.LocalLinearTrendKernel(batch_shape=[4]), diffuse=True))
    assert together.converged.all()
    for k, count in enumerate([100, 60, 100, 100]):
        alone = sts.fit(sts.StructuralGP(years[:count], y[k, :count], sts.LocalLinearTrendKernel(), diffuse=True))
        close(together.log_likelihood[k], alone.log_likelihood, 1e-9)
        close(together.parameters["likelihood.noise"][k], alone.parameters["likelihood.noise"], 1e-4)


def test_shared_parameters_maximise_the_sum():
    model = sts.StructuralGP(
        torch.arange(50), torch.randn(3, 50).cumsum(-1) + torch.randn(3, 50), sts.LocalLevelKernel()
    )
    sts.fit(model)
    model.log_likelihood().sum().backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 1e-3


def test_a_stock_model_is_fitted_in_linear_time():
    t, y = series(1000)
    kernel = sts.as_state_space(stock.ScaleKernel(stock.MaternKernel(1.5)) + stock.ScaleKernel(stock.CosineKernel()))
    model = StockGP(t, 100 * y + 1000, kernel, mean=gpytorch.means.ConstantMean())
    with linear_only():
        assert sts.fit(model, restarts=2).converged
    assert model.likelihood.noise.sqrt().item() == pytest.approx(32, rel=0.2)


def test_the_initial_state_mean_is_the_generalised_least_squares_line():
    t = torch.arange(60.0) + 2000
    y = 500 - 3 * (t - 2000) + torch.randn(60)
    kernel = sts.LinearTrendKernel(initial_level_variance=0, initial_slope_variance=0, origin=2000)
    mean = sts.InitialStateMean(kernel)
    sts.fit(sts.StructuralGP(t, y, kernel, mean=mean))
    close(mean.initial_state, torch.linalg.lstsq(torch.stack([t * 0 + 1, t - 2000], -1), y).solution, 1e-6)
    close(mean(torch.tensor([2100.0]))[0], mean.initial_state @ torch.tensor([1.0, 100]), 1e-12)


def test_what_the_data_leave_open_does_not_break_the_fit():
    years, flow = sts.datasets.nile()
    x = torch.stack([years, torch.ones(100)], -1)
    model = sts.StructuralGP(x, flow, sts.LocalLevelKernel() + sts.RegressionKernel(active_dims=[1]), diffuse=True)
    sts.fit(model)
    assert model.predict([[1971, 1]]).mean.item() == pytest.approx(798.367, rel=1e-4)
    with pytest.raises(ValueError, match="not determined"):
        model.predict([[1971, 2]])
    with pytest.warns(UserWarning, match="do not determine"):
        assert model.decompose(x)["level"].variance.isinf().all()


def test_a_cycle_is_found_under_a_trend_at_irregular_times():
    t, truth = (
        300 * torch.rand(200),
        sts.SmoothTrendKernel(slope_variance=1e-3) + sts.CycleKernel(9, cycle_variance=0.01),
    )
    y, cycle = truth(t).add_jitter(0.1).zero_mean_mvn_samples(1)[0].detach(), sts.CycleKernel()
    sts.fit(sts.StructuralGP(t, y, sts.SmoothTrendKernel() + cycle, diffuse=True))
    assert cycle.period.item() == pytest.approx(9, rel=0.05)


def test_a_crawl_towards_a_unit_root_ends():
    y = 10 * torch.arange(60).mul(torch.pi / 6).sin() + torch.randn(60)
    kernel = sts.ARMAKernel(order=(2, 1))
    assert sts.fit(sts.StructuralGP(torch.arange(60), y, kernel), restarts=1, max_iter=300).converged
    close(kernel.ar, [3**0.5, -1], 0.01)


def test_a_periodic_lengthscale_stops_at_its_floor_and_says_so():
    t, periodic = torch.arange(200.0), stock.PeriodicKernel().initialize(period_length=100.0)
    model = sts.StructuralGP(t, torch.randn(100).repeat(2), stock.ScaleKernel(periodic))
    model.likelihood.noise, periodic.lengthscale = 1e-4, 0.05
    for parameter in (periodic.raw_period_length, model.likelihood.raw_noise):
        parameter.requires_grad_(False)
    with pytest.warns(UserWarning, match="lengthscale stopped at"):
        sts.fit(model, restarts=1)


def test_a_prior_with_bounds_asks_for_a_constraint_and_one_on_a_fixed_value_is_ignored():
    prior = gpytorch.priors.UniformPrior(10.0, 100.0)
    with pytest.raises(ValueError, match=r"level_variance_prior.*constraint"):
        sts.fit(nile(level_variance_prior=prior))
    assert sts.fit(nile(level_variance=0, level_variance_prior=prior)).converged
