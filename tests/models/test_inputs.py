"""Input as people have it, and input that cannot be used."""

import warnings

import mpmath
import numpy as np
import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from tests.tools import StockGP, close, gradients, stock_loss

T, Y = np.arange(12.0), np.sin(np.arange(12.0)) + np.arange(12.0)


def model(t=T, y=Y, kernel=None, diffuse=True):
    return sts.StructuralGP(t, y, kernel or sts.LocalLinearTrendKernel(), diffuse=diffuse)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": (T.tolist(), Y.tolist()),
    "integers": (T.astype(np.uint8), Y),
    "reversed views": (T[::-1], Y[::-1]),
    "read-only": (read_only(T), read_only(Y)),
    "columns": (T[:, None], Y[:, None]),
    "big-endian": (T.astype(">f8"), Y.astype(">f8")),
    "mixed tensors": (torch.arange(12), torch.tensor(Y)),
    "padded": (np.r_[-0.0, T, 12], [None, *Y, np.nan]),
    "masked": (np.r_[T, 5], np.ma.masked_equal(np.r_[Y, 99], 99)),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("t", "y"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_result(t, y):
    close(model(t, y).log_likelihood(), model().log_likelihood(), 1e-12)
    close(model(t, y).predict([3, 15]).mean, model().predict(np.array([3.0, 15.0])).mean, 1e-12)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("unit", [1, 10**9], ids=["seconds", "nanoseconds"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_unix_times_are_fitted_like_small_ones(unit, dtype):
    torch.set_default_dtype(torch.float32)
    years, flow = (v.numpy() for v in sts.datasets.nile())
    times = (1_700_000_000 + 60 * np.arange(101)) * unit
    unix, plain = model(times[:-1], flow.astype(dtype)), model(years, flow)
    assert sts.fit(unix).converged and sts.fit(plain).converged
    close(unix.predict(times[-1:]).mean.double(), plain.predict([1971]).mean, 1e-4)
    close(unix.predict(times[-1:]).stddev.double(), plain.predict([1971]).stddev, 1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_fit_is_the_same_in_any_units(scale):
    years, flow = sts.datasets.sunspots()
    found = []
    for factor in (1, scale):
        own = model(years, flow * factor, sts.LocalLevelKernel() + sts.CycleKernel(damping=0.9))
        sts.fit(own)
        forecast = own.predict([2010.0], observation_noise=True)
        found.append(torch.cat([forecast.mean, forecast.stddev]) / factor)
    close(*found, 1e-4)


def test_a_float32_model_keeps_its_dtype_and_its_accuracy():
    t = torch.arange(5000.0)
    y = (0.1 * torch.randn(5000)).cumsum(0).cumsum(0).float()
    wide = StockGP(t, y.double(), sts.SmoothTrendKernel(slope_variance=0.01))
    narrow = StockGP(t.float(), y, sts.SmoothTrendKernel(slope_variance=0.01)).float()
    close(stock_loss(narrow), stock_loss(wide).float(), 1e-6)
    close(narrow.eval()(t[::7].float() + 0.5).variance, wide.eval()(t[::7] + 0.5).variance.float(), 1e-6)


def test_float32_times_that_have_lost_their_resolution_get_a_warning():
    times = (1.7e9 + torch.arange(3000.0)).float()
    with pytest.warns(UserWarning, match="lost their resolution"):
        model(times, torch.randn(3000).float())
    with pytest.warns(UserWarning, match="lost their resolution"):
        stock_loss(StockGP(times, torch.randn(3000).float(), sts.ExponentialKernel()).float())


@pytest.mark.usefixtures("engine")
def test_one_point_two_points_and_none():
    one = model([2.0], [5.0], sts.LocalLevelKernel()).predict([4.0])
    close(torch.cat([one.mean, one.variance]), [5.0, 3.0], 1e-12)
    close(model([0, 1], [1.0, 3.0]).predict([3]).mean, [7.0], 1e-12)
    empty = model(T, T * np.nan, sts.LocalLevelKernel(), diffuse=False)
    assert empty.log_likelihood() == 0
    close(empty.predict([20]).variance, [21.0], 1e-12)


def test_a_constant_series_is_fitted_and_continued():
    own = model(T, T * 0 + 7)
    with warnings.catch_warnings(action="ignore"):  # the likelihood has no maximum
        sts.fit(own)
    forecast = own.predict([20], observation_noise=True)
    assert forecast.mean.item() == pytest.approx(7) and 0 <= forecast.stddev.item() < 1e-3


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("gap", [1e3, 1e6])
def test_a_long_gap_against_extended_precision(gap):
    t, test = np.r_[T[:6], gap + T[6:]], torch.tensor([2.5, 20, gap / 2, gap + 6, gap + 7.5, gap + 20, gap, gap + 5.5])
    own = model(t, Y, sts.SmoothTrendKernel() + sts.ExponentialKernel(), diffuse=False)

    def k(rows, columns, slope=1):
        pairs = [[sorted((mpmath.mpf(float(a)), mpmath.mpf(float(b)))) for b in columns] for a in rows]
        return mpmath.matrix(
            [[1 + a * b + slope * a**2 * (3 * b - a) / 6 + mpmath.exp(a - b) for a, b in row] for row in pairs]
        )

    def log_likelihood(slope):
        noisy = k(t, t, slope) + mpmath.eye(12)
        return -((y.T * noisy**-1 * y)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * noisy))) / 2

    with mpmath.workdps(80):
        y, weights = mpmath.matrix(Y), k(test, t) * (k(t, t) + mpmath.eye(12)) ** -1
        mean, covariance = torch.tensor(list(map(float, weights * y))), k(test, test) - weights * k(t, test)
        value, gradient = float(log_likelihood(1)), float(mpmath.diff(log_likelihood, 1))
    deviation = torch.tensor([float(covariance[i, i]) for i in range(len(test))]).sqrt()
    close(own.log_likelihood(), value, 1e-9)
    close(gradients(own.log_likelihood(), [own.covar_module.kernels[0].raw_slope_variance]), [gradient], 1e-7)
    with warnings.catch_warnings(record=True, action="always") as said:
        accurate = own.predict(test[: 6 if gap > 1e3 else 8]).stddev
        assert not said
        assert ((own.predict(test).mean - mean) / deviation).abs().max() < 1e-5
    close(accurate / deviation[: len(accurate)], torch.ones(len(accurate)), 1e-6)
    assert ["correct digits" in str(warning.message) for warning in said] == [True] * (gap > 1e3)


def with_(array, value):
    return np.r_[array[:-1], value]


REFUSED = {
    "train_x has NaN": lambda: model(with_(T, np.nan)),
    "train_x has NaN or infinite times or regressors": lambda: model(np.c_[T, with_(T, np.inf)]),
    "x has NaN or infinite times": lambda: sts.CycleKernel()(torch.tensor(with_(T, np.nan))).logdet(),
    "x has NaN or infinite regressors": lambda: sts.RegressionKernel()(torch.tensor(with_(T, np.nan))).to_dense(),
    "train_y has infinite": lambda: model(y=with_(Y, np.inf)),
    "targets y.*infinite": lambda: stock_loss(
        StockGP(torch.tensor(T), torch.tensor(with_(Y, np.inf)), sts.CycleKernel())
    ),
    "lengths differ": lambda: model(y=Y[1:]),
    "train_y holds text": lambda: model(y=Y.astype(str)),
    "Turn dates into numbers": lambda: model(T.astype("datetime64[D]")),
    "train_x is empty": lambda: model([], []),
    "before origin": lambda: model(T - 1, diffuse=False),
    "-1.0, before origin": lambda: model(diffuse=False).predict([-1]),
    "x has 2 columns": lambda: model().predict([[1, 2], [3, 4]]),
    "off the grid.*step": lambda: model(with_(T, 11.5), kernel=sts.ARMAKernel(ar=[0.5])),
    "12.5, off the grid": lambda: model(kernel=sts.ARMAKernel(ar=[0.5])).predict([12.5]),
    "level_variance=-1 is out of range": lambda: sts.LocalLevelKernel(level_variance=-1),
    "damping=1.2 is out of range": lambda: sts.DampedTrendKernel(damping=1.2),
    "period=nan": lambda: sts.CycleKernel(period=float("nan")),
    "phase=1.5 is out of range": lambda: sts.DampedCosineKernel(phase=1.5),
    "step must be": lambda: sts.SmoothTrendKernel(step=0),
    r"ar=\[1.1\].*stationary": lambda: sts.ARMAKernel(ar=[1.1]),
    r"ar=\[-1, 1\].*stationary": lambda: sts.CARMAKernel(ar=[-1, 1]),
    "p > q": lambda: sts.CARMAKernel(order=(1, 1)),
    "no argument 'variance'": lambda: sts.LocalLevelKernel(variance=1),
    "no parameter 'noise' to fix": lambda: sts.LocalLevelKernel().fix("noise"),
    "RQKernel has no finite": lambda: sts.as_state_space(stock.ScaleKernel(stock.RQKernel()) + stock.MaternKernel()),
    "too few observations": lambda: model([0], [1.0]).predict([5]),
    "Too few observations": lambda: sts.fit(model([0, 1], [1.0, 2.0])),
    "only missing values": lambda: sts.fit(model(y=Y * np.nan)),
    "optimizer='sgd'": lambda: sts.fit(model(), optimizer="sgd"),
    "86,400 states, over the limit": lambda: sts.SeasonalKernel(86_400),
    "transitions of.*over the limit": lambda: model(
        np.random.default_rng(0).random(10**5), np.ones(10**5), sts.DummySeasonalKernel(500)
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_impossible_input_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


def test_a_refused_change_loses_nothing():
    own = model(diffuse=False)
    before = own.predict([20]).mean
    for change in (lambda: own.append([-1], [0.0]), lambda: setattr(own.covar_module, "level_variance", -1)):
        with pytest.raises(ValueError):
            change()
    assert torch.equal(own.predict([20]).mean, before) and len(own.train_targets) == 12


def test_data_that_need_another_model_name_it():
    t = torch.arange(6.0)
    with pytest.raises(TypeError, match="use LatentGP"):
        sts.StructuralGP(t, t, sts.LocalLevelKernel(), likelihood=sts.PoissonLikelihood())
    with pytest.raises(ValueError, match="transpose it or use MultitaskStructuralGP"):
        sts.StructuralGP(t, torch.zeros(6, 2), sts.LocalLevelKernel())
