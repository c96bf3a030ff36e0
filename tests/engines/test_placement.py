"""CUDA's rules, applied to every name and member in the reference. A new one fails here until it has an entry."""

import contextlib
import copy
import inspect

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import LinearOperator
from manual.reference import public_members, public_objects

import gpytorch_sts as sts
from gpytorch_sts.engines.diffuse import flat_states
from gpytorch_sts.foundation.tensors import running_sums
from tests.engines.pretend_cuda import BrokenRule, pretend_cuda
from tests.tools import StockGP, close, stock_loss

pytestmark = pytest.mark.filterwarnings("ignore")  # the series are tiny, and the fits are cut short

ROWS = 14


@pytest.fixture(params=["moved", "default", "real"])
def device(request):
    """The test moves its models and data to "cuda", which may also be the default device, or a real one."""
    if request.param == "real" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    context = contextlib.nullcontext() if request.param == "real" else pretend_cuda(request.param != "moved")
    with context, sts.settings.engine("scan"):
        yield "cuda"


def on(device, values):
    return torch.tensor(np.asarray(values, dtype=float), device=device)


def times(device):
    """Out of order, and with a regressor beside them."""
    return on(device, np.c_[np.r_[1:ROWS, 0], np.cos(np.arange(ROWS))])


def new_times(device):
    return on(device, [[3, 0.5], [ROWS + 1, 1], [ROWS, -1]])


def counts(device, *outputs):
    """They suit every likelihood. The first in time is missing."""
    values = np.random.default_rng(0).integers(1, 9, (ROWS, *outputs)).astype(float)
    values.flat[[4, -1]] = np.nan
    return on(device, values)


def require_on(device, result):
    """Look into whatever a call returns."""
    if isinstance(result, MultivariateNormal):
        result = [result.mean, result.variance]
    if isinstance(result, LinearOperator):
        result = result.to_dense()
    if isinstance(result, torch.distributions.Distribution):
        result = result.mean
    if isinstance(result, torch.nn.Module):
        result = list(result.parameters())
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        for part in result:
            require_on(device, part)
    if isinstance(result, torch.Tensor):
        assert result.device.type == device


def call_every_member(device, instance, arguments):
    """Read each documented attribute, and call each method with its entry of `arguments`, or else with none."""
    classes = [cls for cls in type(instance).__mro__ if cls in public_objects().values()]
    for name in dict.fromkeys(name for cls in classes for name in public_members(cls)):
        member = getattr(instance, name)
        if inspect.ismethod(member) and name not in arguments.get("called by the model", ()):
            member = member(*arguments.get(name, ()))
        require_on(device, member)


def level():
    return sts.LocalLevelKernel()


# Kernels


class OwnKernel(sts.StateSpaceKernel):
    """Of a user."""

    variance = sts.Variance("spread")
    rate = sts.Parameter("rate")

    def covariance(self, p, s, t):
        return p.variance * torch.exp(-p.rate * (s - t).abs())

    def blocks(self, p, gap, start):
        return [sts.Block([[torch.exp(-p.rate * gap)]], None, [[p.variance]], [1])]


def wrapped():
    stock = gpytorch.kernels
    tree = stock.MaternKernel() * stock.CosineKernel() + stock.RBFKernel() + stock.SpectralMixtureKernel(1)
    return sts.as_state_space(stock.ScaleKernel(tree + stock.PeriodicKernel(), active_dims=[0]), tolerance=1e-2)


KERNELS = {
    "ARMAKernel": lambda: sts.ARMAKernel(ar=[0.5], ma=[0.2]),
    "CARMAKernel": lambda: sts.CARMAKernel(order=(2, 1)),
    "CycleKernel": lambda: sts.CycleKernel(5, damping=0.9) * level(),
    "DampedCosineKernel": sts.DampedCosineKernel,
    "DampedTrendKernel": lambda: sts.DampedTrendKernel(knots=[2.5, 6.0]),
    "DummySeasonalKernel": lambda: sts.DummySeasonalKernel(3),
    "DynamicRegressionKernel": lambda: sts.DynamicRegressionKernel(active_dims=[0, 1]),
    "ExponentialKernel": sts.ExponentialKernel,
    "LinearTrendKernel": sts.LinearTrendKernel,
    "LocalLevelKernel": lambda: sts.LocalLevelKernel(level_variance_prior=gpytorch.priors.LogNormalPrior(0.0, 1.0)),
    "LocalLinearTrendKernel": lambda: sts.LocalLinearTrendKernel(step=1),
    "RegressionKernel": lambda: level() + sts.RegressionKernel(active_dims=[1]),
    "SeasonalKernel": lambda: sts.SeasonalKernel(4),
    "SmoothTrendKernel": sts.SmoothTrendKernel,
    "StateSpaceKernel": OwnKernel,
    "as_state_space": wrapped,
}
OF_OUTPUTS = {
    "CorrelatedKernel": lambda: sts.CorrelatedKernel(level(), 2),
    "SharedKernel": lambda: sts.SharedKernel(level(), 2),
}


def call_kernel(device, kernel):
    x = times(device)
    arguments = {
        "called by the model": ["covariance", "blocks", "regressors", "state_names", "process_within", "at_locations"],
        "forward": (x, x),
        "expand_batch": (2,),
        "spectral_density": ([0.5, 1.0],),
    }
    call_every_member(device, kernel, arguments)
    require_on(device, [kernel(x, new_times(device)), kernel(x, diag=True), copy.deepcopy(kernel)])
    require_on(device, kernel.expand_batch(3)[on(device, [0, 2]).long()])
    kernel.load_state_dict(kernel.state_dict())


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(device, name):
    kernel = KERNELS[name]().to(device)
    call_kernel(device, kernel)
    model = sts.StructuralGP(times(device), counts(device), kernel, diffuse=name != "as_state_space")
    sts.fit(model, max_iter=1, restarts=1)
    require_on(device, [model.log_likelihood(), model.predict(new_times(device)).rsample()])


# Models


def call_model(device, model, *outputs):
    x = new_times(device)
    y = counts(device, *outputs)[:3]
    arguments = dict.fromkeys(["predict", "decompose", "states", "expected", "forward"], (x,))
    arguments |= dict.fromkeys(["append", "get_fantasy_model", "log_predictive_density"], (x, y))
    arguments |= {"sample": (x, 2), "set_train_data": (times(device), counts(device, *outputs), False)}
    if not isinstance(getattr(model, "likelihood", None), gpytorch.likelihoods.StudentTLikelihood):
        arguments["called by the model"] = ["weights"]  # it is for that likelihood alone
    model.diffuse = False
    call_every_member(device, model, arguments)

    model.diffuse = True
    later = [[ROWS + 2.0, 0.0]]  # not yet a tensor
    require_on(
        device, [model.predict(later), model.predict([[-2.0, 0.0]]).rsample(), model.states(x, filtered=True).mean]
    )
    require_on(device, model.predict(x).covariance_matrix)
    str(model.diagnostics())
    sts.fit(model, max_iter=1, restarts=1)
    model.load_state_dict(model.state_dict())


def test_structural_gp(device):
    mean = sts.InitialStateMean(sts.CycleKernel(5))
    call_model(device, sts.StructuralGP(times(device), counts(device), sts.LocalLinearTrendKernel(), mean=mean))


def test_a_model_on_the_cpu_ignores_the_default_device():
    with pretend_cuda(as_default=True), sts.settings.engine("scan"):
        kernel = level() + sts.SeasonalKernel(4, 1) + sts.ExponentialKernel()
        call_model("cpu", sts.StructuralGP(times("cpu"), counts("cpu"), kernel))


def test_fixed_noise(device):
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(on(device, np.ones(ROWS)))
    model = sts.StructuralGP(times(device), counts(device), level(), likelihood=likelihood)
    require_on(device, model.append([[20.0, 0.0]], [1.0], noise=[1.0]).predict([[21.0, 0.0]], [1.0]))


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_fit_of_a_batch_in_float32(device, optimizer):
    y = counts(device, 2).T.float()
    kernel = sts.LocalLevelKernel(batch_shape=[2])
    model = sts.StructuralGP(times(device).float(), y, kernel, mean=gpytorch.means.ConstantMean())
    result = sts.fit(model, optimizer=optimizer, max_iter=2, restarts=2)
    require_on(device, model)
    result.summary(standard_errors=True)
    for name in public_members(sts.FitResult):  # its figures are on the host
        member = getattr(result, name)
        assert (member() if inspect.ismethod(member) else member) is not None


@pytest.mark.parametrize("name", OF_OUTPUTS)
def test_several_outputs(device, name):
    kernel = OF_OUTPUTS[name]().to(device)
    call_kernel(device, kernel)
    likelihood = sts.CorrelatedGaussianLikelihood(2).to(device)
    call_every_member(device, likelihood, {})
    call_model(device, sts.MultitaskStructuralGP(times(device), counts(device, 2), kernel, likelihood=likelihood), 2)


def test_outputs_at_locations(device):
    places = on(device, [[0.0], [1.0]])
    kernel = sts.CorrelatedKernel(level(), 2, covariance=gpytorch.kernels.RBFKernel(), locations=places)
    model = sts.MultitaskStructuralGP(times(device), counts(device, 2), kernel)
    require_on(device, [model.log_likelihood(), kernel.at_locations()])


LIKELIHOODS = ["BinomialLikelihood", "GammaLikelihood", "NegativeBinomialLikelihood", "PoissonLikelihood"]


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods(device, name):
    likelihood = getattr(sts, name)().to(device)
    y = counts(device).clamp_max(1 if name == "BinomialLikelihood" else 9)
    signal = MultivariateNormal(torch.zeros_like(y[:3]), torch.ones_like(y[:3]).diag())
    arguments = {"forward": (y[:3],), "expected_log_prob": (y[:3], signal), "log_marginal": (y[:3], signal)}
    call_every_member(device, likelihood, arguments)

    model = sts.LatentGP(times(device), y, level(), likelihood, method="laplace")
    x = new_times(device)
    require_on(device, [model.log_likelihood(), model.sample(x, 2), model.log_predictive_density(x, y[:3])])
    str(model.diagnostics())


def test_latent_gp(device):
    exposure = np.ones(ROWS)
    model = sts.LatentGP(times(device), counts(device), level(), sts.PoissonLikelihood(), exposure=exposure)
    sts.fit(model, max_iter=1, restarts=1)
    require_on(device, model.expected([[20.0, 0.0]], exposure=[2.0]))
    call_model(device, sts.LatentGP(times(device), counts(device), level(), gpytorch.likelihoods.StudentTLikelihood()))


@pytest.mark.parametrize("stock", [None, gpytorch.kernels.RQKernel], ids=["linear", "dense"])
def test_stock_models(device, stock):
    kernel = gpytorch.kernels.ScaleKernel(level()) + (
        sts.ExponentialKernel() if stock is None else stock(active_dims=[1])
    )
    model = StockGP(times(device), counts(device), kernel).to(device)
    losses = [stock_loss(model, loss) for loss in (sts.ExactMarginalLogLikelihood, sts.LeaveOneOutPseudoLikelihood)]
    sum(losses).backward()
    x = new_times(device)
    require_on(device, model(times(device)).rsample())
    posterior = model.likelihood(model.eval()(x))
    require_on(device, [losses, posterior, posterior.rsample(), posterior.log_prob(x[:, 0])])
    require_on(device, model.get_fantasy_model(x, x[:, 0])(x + 9))


# Forecasting takes arrays and frames, and works on the CPU.


def series():
    values = np.random.default_rng(0).poisson(6, 2 * ROWS) + 1.0
    return pd.Series(values, pd.date_range("2020-01-01", periods=len(values)))


@pytest.mark.parametrize(
    "options",
    [{"bounds": (0, 30), "level": [80, 95]}, {"distribution": "poisson"}, {"kernel": level, "transform": "log"}],
    ids=["bounded", "counts", "kernel"],
)
def test_forecast(options):
    with pretend_cuda(as_default=True):
        options = {name: value() if callable(value) else value for name, value in options.items()}
        result = sts.forecast(series()[:-1], 2, season_length=1, **options)
        call_every_member("cpu", result, {"quantiles": ([0.1],), "samples": (2,), "update": (series()[-1:],)})
    plt.close("all")


def test_backtest_many_and_data_sets():
    frame = series().rename("y").rename_axis("ds").reset_index().assign(unique_id="a")
    with pretend_cuda(as_default=True):
        assert np.isfinite(sts.backtest(series(), 2, windows=1, season_length=1).select_dtypes("number")).any(axis=None)
        assert len(sts.forecast_many(frame, 2, season_length=1)) == 2
        for name in sts.datasets.__all__:
            times, values = getattr(sts.datasets, name)()
            assert times.device == values.device


def test_every_public_name_has_an_entry():
    in_own_tests = {
        *("Block", "Parameter", "Variance", "InitialStateMean", "settings.engine", "fit", "FitResult"),
        *("StructuralGP", "MultitaskStructuralGP", "CorrelatedGaussianLikelihood", "LatentGP"),
        *("ExactMarginalLogLikelihood", "LeaveOneOutPseudoLikelihood"),
        *("forecast", "Forecast", "backtest", "forecast_many", *(f"datasets.{name}" for name in sts.datasets.__all__)),
    }
    assert set(public_objects()) == {*KERNELS, *OF_OUTPUTS, *LIKELIHOODS, *in_own_tests}


# Single rules


def test_the_stand_in_breaks_where_cuda_would():
    with pretend_cuda():
        values = torch.ones(3).cuda()
        mistakes = [
            lambda: values + torch.ones(3),
            lambda: torch.ones(3)[values.long()],
            lambda: values[1:].numpy(),
            lambda: values.nanmedian(0),
            lambda: values.cumsum(0),
            lambda: values.normal_(generator=torch.Generator()),
            lambda: torch.linalg.eigh(values[0].expand(40_000, 1, 1)),
        ]
        for mistake in mistakes:
            with pytest.raises(BrokenRule):
                mistake()


def test_more_undetermined_series_than_eigh_takes():
    gram = torch.ones(40_000, 3, 3)
    with pretend_cuda():
        assert (flat_states(gram.cuda()).rank == 1).all()


@pytest.mark.parametrize("count", [1, 2, 11])
def test_deterministic_running_sums(count):
    values = torch.randn(2, count, 3)
    with pretend_cuda():
        sums = running_sums(values.cuda(), -2).cpu()
    close(sums, values.cumsum(-2), 1e-14)


def test_a_large_batch_of_singular_covariances_between_outputs(device):
    kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(), 2, batch_shape=[3, 11_000]).to(device)
    sizes = on(device, np.linspace(1, 2, 33_000).reshape(3, -1, 1, 1))
    covariance = sizes * on(device, [[1, -2], [-2, 4]])
    kernel.covariance = covariance
    close(kernel.covariance.cpu(), covariance.cpu(), 1e-9)
