"""Saved and copied models. The files in `files/` were written by earlier releases, and are never written again."""

import copy
import io
import pickle
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from tests.catalogue import CASES, every_case
from tests.tools import StockGP, close, series

SAVED = Path(__file__).parent / "files"


def through_a_file(value, **options):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), **options)


COPIERS = [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), lambda m: through_a_file(m, weights_only=False)]


def same_predictions(a, b, x):
    first, second = a.eval()(x), b.eval()(x)
    close(second.mean, first.mean, 1e-12)
    close(second.variance, first.variance, 1e-12)


@every_case
def test_every_kernel_is_restored_after_predicting(case):
    x, y = case.x, torch.randn(len(case.x))
    for build in (StockGP, lambda *args: sts.StructuralGP(*args, diffuse=True)):
        model, fresh = build(x[:-1], y[:-1], case.kernel()), build(x[:-1], y[:-1], case.kernel())
        for parameter in model.parameters():
            parameter.data += 0.1
        model.eval()(x[-1:])
        fresh.eval()(x[-1:])
        fresh.load_state_dict(through_a_file(model.state_dict(), weights_only=True))
        for restored in (fresh, *(copier(model) for copier in COPIERS)):
            same_predictions(model, restored, x[-1:])


def test_a_state_dict_carries_settings_and_what_is_fixed():
    torch.set_default_dtype(torch.float32)
    origin = 1.7e9 + 0.25
    trend = sts.LocalLinearTrendKernel(origin=origin, knots=[origin + 0.1], level_variance=0).fix("slope_variance")
    kernel = trend + sts.SeasonalKernel(365.2425, 2) + sts.ARMAKernel(ar=[0.5], step=0.1)
    blank = sts.LocalLinearTrendKernel(step=1) + sts.SeasonalKernel(7) + sts.ARMAKernel(order=(1, 0)).fix("ar")
    blank.load_state_dict(through_a_file(kernel.state_dict(), weights_only=True))
    trend, season, arma = blank.kernels
    assert (trend.origin, trend.step, trend.knots.tolist()) == (origin, None, [origin + 0.1])
    assert (season.period, season.harmonics, arma.step, trend.level_variance) == (365.2425, 2, 0.1, 0)
    assert [p.requires_grad for p in blank.parameters()] == [p.requires_grad for p in kernel.parameters()]


@pytest.mark.parametrize("copier", COPIERS)
def test_priors_means_and_appended_data_survive(copier):
    kernel = sts.LocalLevelKernel(level_variance_prior=gpytorch.priors.GammaPrior(2.0, 1.0))
    model = sts.StructuralGP(*series(30), kernel + stock.MaternKernel(), mean=sts.InitialStateMean(kernel, [3.0]))
    restored = copier(model.append([5.0], [1.0]))
    same_predictions(model, restored, torch.tensor([1.0, 6.0]))
    assert sts.fit(restored, restarts=1).log_likelihood == pytest.approx(sts.fit(model, restarts=1).log_likelihood)


def test_a_converted_kernel_loads_the_checkpoint_of_the_stock_one():
    def kernel():
        return stock.ScaleKernel(stock.MaternKernel()) + stock.ScaleKernel(stock.CosineKernel())

    data = series(30, holes=False)
    old, new = StockGP(*data, kernel()), StockGP(*data, sts.as_state_space(kernel()))
    for parameter in old.parameters():
        parameter.data += torch.rand(())
    new.load_state_dict(old.state_dict())
    assert all(map(torch.equal, new.parameters(), old.parameters()))


def every_kind_of_model():
    names = ["level", "line", "smooth-step", "local-knots", "damped", "cycle-damped", "seasonal", "dummy", "regression"]
    names += [
        "dynamic-regression",
        "arma-long-gaps",
        "carma-3-2",
        "exponential",
        "damped-cosine",
        "product",
        "stock-tree",
    ]
    kernel = sum(CASES[name].kernel() for name in names)
    x = torch.stack([torch.arange(30.0), torch.arange(30.0).sin(), torch.arange(30.0).cos()], -1)
    return sts.StructuralGP(x[:25], x[:25].prod(-1), kernel, mean=sts.InitialStateMean(kernel)), x[20:]


@pytest.mark.parametrize("folder", [SAVED / "format_1"], ids=lambda path: path.name)
def test_files_of_earlier_releases_open_whole(folder):
    (model, x), saved = every_kind_of_model(), torch.load(folder / "state_dict.pt", weights_only=True)
    model.load_state_dict(saved["state_dict"])
    for opened in (model, torch.load(folder / "model.pt", weights_only=False)):
        close(opened.predict(x).mean, saved["mean"], 1e-9)
        close(opened.predict(x).variance, saved["variance"], 1e-9)


def test_the_attributes_of_a_forecast_may_be_edited_and_are_saved():
    result = sts.forecast([3.0, -1, 2, 0, 1], 2)
    result.lower = result.lower.clip(lower=0)
    result.mean.iloc[0] = 7.0
    result.shop = "north"
    for copied in (result, pickle.loads(pickle.dumps(result))):
        assert copied.to_frame()["lower"].tolist() == [0, 0] and copied.to_frame()["mean"].iloc[0] == 7
        assert copied.shop == "north"
