"""Shapes that could be read in two ways, models that are broken, and times before the origin."""

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock
from linear_operator.utils.errors import NotPSDError

import gpytorch_sts as sts
from tests.tools import StockGP, close, series, stock_loss


@pytest.mark.parametrize("count", [5, 6, 7])
def test_a_row_of_times_for_each_series_is_read_so_whatever_their_number(count):
    t, y, later = torch.rand(count, 6).cumsum(-1), torch.randn(count, 6), 10 + torch.rand(count, count)
    rows, columns = (sts.StructuralGP(x, y, sts.LocalLevelKernel()) for x in (t, t[..., None]))
    close(rows.log_likelihood(), columns.log_likelihood(), 1e-12)
    close(rows.predict(later).mean, columns.predict(later[..., None]).mean, 1e-12)
    for width in (count, 1):
        rows.append(later[:, :width], later[:, :width].sin())
        columns.append(later[:, :width, None], later[:, :width].sin())
        assert rows.train_targets.shape == columns.train_targets.shape
        close(rows.log_likelihood(), columns.log_likelihood(), 1e-12)
    rows.set_train_data(t, y, strict=False)
    assert rows.train_inputs[0].shape == (count, 6, 1)


def test_a_square_is_read_as_columns_if_the_kernel_needs_them_and_refused_if_it_could_be_either():
    x, y = torch.rand(4, 4), torch.randn(4, 4)
    for kernel in (sts.RegressionKernel(active_dims=[1, 2]), sts.DynamicRegressionKernel()):
        assert sts.StructuralGP(x, y, kernel).train_inputs[0].shape == (4, 4)
    with pytest.raises(ValueError, match=r"could be a row of times.*train_x\[\.\.\., None\]"):
        sts.StructuralGP(x, y, sts.RegressionKernel())


CALLS = {
    "stock loss": stock_loss,
    "our loss": lambda model: stock_loss(model, sts.ExactMarginalLogLikelihood),
    "leave one out": lambda model: stock_loss(model, gpytorch.mlls.LeaveOneOutPseudoLikelihood),
    "prediction": lambda model: model.eval()(torch.tensor([1.0, 9.0])),
    "forecast": lambda model: model.eval()(torch.tensor([9.0])),
}


@pytest.mark.filterwarnings("ignore:This kernel uses dense")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("build", [StockGP, sts.StructuralGP], ids=["stock", "ours"])
@pytest.mark.parametrize("dense", [False, True], ids=["linear", "dense"])
@pytest.mark.parametrize("broken", ["mean", "noise", "kernel"])
def test_a_nan_anywhere_but_in_the_targets_is_an_error(call, build, dense, broken):
    level = sts.LocalLevelKernel()
    model = build(*series(20), level + stock.RQKernel() if dense else level, mean=gpytorch.means.ConstantMean())
    raws = {"mean": model.mean_module.raw_constant, "noise": model.likelihood.raw_noise}
    raws.get(broken, level.raw_level_variance).data.fill_(torch.nan)
    with pytest.raises(NotPSDError, match="mean is NaN" if broken == "mean" else "noise is NaN|not finite"):
        call(model)


def test_a_nan_in_the_mean_of_one_row_is_no_missing_value():
    t, y = series(20, holes=False)
    posterior = sts.StructuralGP(t, y, sts.LocalLevelKernel()).predict(t, observation_noise=True)
    posterior.loc[3] = torch.nan
    with pytest.raises(ValueError, match="mean is NaN"):
        posterior.log_prob(y)


FLAT = {
    "trend and season": lambda **origin: sts.LocalLinearTrendKernel(**origin) + sts.SeasonalKernel(4.5, 2, **origin),
    "stepped and dummy": lambda **origin: (
        sts.DampedTrendKernel(step=1, **origin) + sts.DummySeasonalKernel(4, **origin)
    ),
    "cycle": lambda **origin: sts.LocalLevelKernel(**origin) + sts.CycleKernel(5.0, **origin),
}


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("kernel", FLAT.values(), ids=FLAT)
@pytest.mark.parametrize("regular", [False, True])
@torch.no_grad()
def test_a_diffuse_model_takes_times_before_its_origin(kernel, regular):
    t = torch.arange(-12.0, 12) + (0 if regular else torch.rand(24))
    y, test = torch.randn(24).cumsum(0), torch.tensor([-20.0, -14.5, -3, 15])
    model, early = (sts.StructuralGP(t, y, k, diffuse=True) for k in (kernel(), kernel(origin=-40)))
    close(model.log_likelihood(), early.log_likelihood(), 1e-10)
    close(model.predict(test).mean, early.predict(test).mean, 1e-9)
    close(model.predict(test).covariance_matrix, early.predict(test).covariance_matrix, 1e-9)


def test_a_backcast_is_the_forecast_of_the_reversed_series():
    t, y = torch.arange(20.0), torch.randn(20).cumsum(0)
    backwards, forwards = (sts.StructuralGP(x, y, sts.SmoothTrendKernel(), diffuse=True) for x in (t, 19 - t))
    close(backwards.predict([-5]).mean, forwards.predict([24]).mean, 1e-10)
    close(backwards.predict([-5]).variance, forwards.predict([24]).variance, 1e-10)


def test_a_proper_start_says_what_to_pass_for_times_before_the_origin():
    with pytest.raises(ValueError, match=r"Pass origin=-1.5.*diffuse=True.*Standardised.*inducing"):
        sts.LocalLevelKernel()(torch.tensor([-1.5, 1.0])).to_dense()
    with pytest.raises(ValueError, match=r"CycleKernel.*keeps its proper prior"):
        sts.StructuralGP([-1, 1], [0.0, 0.0], sts.CycleKernel(damping=0.9), diffuse=True)


@pytest.mark.parametrize("build", [StockGP, sts.StructuralGP], ids=["stock", "ours"])
def test_a_model_without_data_predicts_its_prior_and_takes_data_later(build):
    kernel, test, (t, y) = sts.LocalLinearTrendKernel(), torch.tensor([1.0, 4.0]), series(9)
    model = build(t[:0], y[:0], kernel).eval()
    close(model(test).covariance_matrix, kernel(test).to_dense(), 1e-12)
    close(model.get_fantasy_model(t, y)(test).mean, build(t, y, kernel).eval()(test).mean, 1e-10)
    assert sts.StructuralGP([], [], kernel).log_likelihood() == 0
