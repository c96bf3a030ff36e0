"""Lanes, windows of time, a settled gain, the collapse and repeated times, each against the plain recursion."""

import math
from contextlib import contextmanager
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

import gpytorch_sts as sts
from gpytorch_sts.engines import diffuse, sequential
from gpytorch_sts.engines.sequential import heads, layouts, runs, settled, windows
from gpytorch_sts.engines.system import Block, Readout, System
from gpytorch_sts.processes import moments
from tests.catalogue import CASES
from tests.engines.test_engines import build, inputs
from tests.tools import close


@contextmanager
def plainly():
    """One series at a time, in one piece, with every state and every flat column carried to the end."""

    def integrate(system, targets, flat):
        return diffuse.integrate(sequential.whiten, system, targets, flat)

    with (
        mock.patch.object(windows, "SHORTEST_WINDOW", math.inf),
        mock.patch.object(layouts, "FEWEST_IN_LANES", math.inf),
        mock.patch.object(sequential, "integrate", integrate),
    ):
        yield


@contextmanager
def watching(cls):
    """The instances of a class that are made inside the block."""
    made = []
    initialise = cls.__init__

    def spy(self, *args, **kwargs):
        initialise(self, *args, **kwargs)
        made.append(self)

    with mock.patch.object(cls, "__init__", spy):
        yield made


@contextmanager
def using(threads):
    with mock.patch("torch.get_num_threads", return_value=threads), mock.patch.object(layouts, "_WORK_PER_THREAD", 1):
        yield


def all_close(actual, expected):
    for one, other in zip(actual, expected, strict=True):
        close(one, other, 1e-10)


def trend(**kwargs):
    return sts.LocalLinearTrendKernel(level_variance=0.1, slope_variance=0.01, **kwargs)


def likelihood_and_gradients(x, y, kernel, diffuse, **options):
    model = sts.StructuralGP(x, y, kernel, diffuse=diffuse, **options)
    value = model.log_likelihood()
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    weights = torch.linspace(1, 2, value.numel()).view(value.shape)
    gradients = torch.autograd.grad(value, learned, weights, allow_unused=True)
    return [value, *(gradient for gradient in gradients if gradient is not None)]


def walk(*shape):
    return torch.randn(shape).cumsum(-1) / 10 + torch.randn(shape)


FORGETTING = {
    "trend": trend,
    "damped": lambda: sts.DampedTrendKernel(level_variance=0.1, slope_variance=0.01, damping=0.9),
    "full season": lambda: trend() + sts.SeasonalKernel(4, seasonal_variance=0.05),
    "stationary": lambda: trend() + sts.DampedCosineKernel(decay=0.2, period=9),
}


@pytest.mark.parametrize("kernel", FORGETTING.values(), ids=FORGETTING)
@pytest.mark.parametrize(("diffuse", "series", "threads"), [(False, 2, 1), (True, 1, 1), (True, 1, 2), (False, 1, 3)])
def test_windows_give_the_plain_likelihood(kernel, diffuse, series, threads):
    """With three threads, each point has a gap of its own."""
    t = torch.arange(32_000.0) + torch.rand(32_000) * (threads == 3)
    t[9000:] += 500
    y = walk(series, 32_000).masked_fill(torch.rand(32_000) < 0.02, torch.nan)
    with watching(windows.Windowed) as made, using(threads):
        fast = likelihood_and_gradients(t, y, kernel(), diffuse)
    assert made[-1].has_met
    with plainly():
        all_close(fast, likelihood_and_gradients(t, y, kernel(), diffuse))


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: sts.LocalLevelKernel(level_variance=1e-7),
        lambda: sts.LocalLevelKernel(level_variance=0.0) + sts.ExponentialKernel(),
        lambda: trend() + sts.LinearTrendKernel(),
    ],
    ids=["slow", "never shocked", "static"],
)
def test_a_filter_that_does_not_forget_runs_in_one_piece(kernel):
    t, y = torch.arange(12_000.0), walk(12_000)
    with watching(windows.Windowed) as made:
        fast = likelihood_and_gradients(t, y, kernel(), False)
    assert not any(windowed.has_met for windowed in made)
    with plainly():
        all_close(fast, likelihood_and_gradients(t, y, kernel(), False))


@pytest.mark.parametrize("patience", [0, settled.PATIENCE], ids=["windows", "settled"])
def test_a_covariance_that_starts_at_its_limit_keeps_exact_gradients(patience, monkeypatch):
    monkeypatch.setattr(settled, "PATIENCE", patience)

    def kernel():
        return sts.LocalLevelKernel(level_variance=1e-4, initial_variance=math.sqrt(1e-4 + 0.25e-8) - 0.5e-4, origin=-1)

    t, y = torch.arange(80_000.0), walk(80_000)
    fast = likelihood_and_gradients(t, y, kernel(), False)
    with plainly():
        all_close(fast, likelihood_and_gradients(t, y, kernel(), False))


SETTLING = {
    **FORGETTING,
    "learned loading": lambda: sts.CARMAKernel(ar=[0.5, 0.3], ma=[0.4]),
    "wider than a strip": lambda: trend() + sts.DummySeasonalKernel(9, seasonal_variance=1.0),
}


@pytest.mark.parametrize("kernel", SETTLING.values(), ids=SETTLING)
@pytest.mark.parametrize(("diffuse", "count"), [(False, 40_003), (True, 40_000)])
def test_a_settled_gain_gives_the_plain_likelihood(kernel, diffuse, count):
    t, y = torch.arange(float(count)), walk(count).cumsum(0)
    y[-5:] = torch.nan

    def results():
        mean = gpytorch.means.ConstantMean()  # its gradient is the sum of those in the targets
        return likelihood_and_gradients(t, y, kernel(), diffuse, mean=None if diffuse else mean)

    with watching(settled.Settled) as made:
        fast = results()
    assert made[-1].has_settled
    with plainly():
        all_close(fast, results())


@pytest.mark.parametrize("flaw", ["a hole", "a gap", "uneven noise", "a regressor"])
def test_a_series_with_one_odd_point_is_not_taken_as_settled(flaw):
    x, y, noise = torch.ones(6000, 2), walk(6000), torch.ones(6000)
    x[:, 0] = torch.arange(6000.0)
    y[5000] = torch.nan if flaw == "a hole" else 1.0
    x[5000:, 0] += flaw == "a gap"
    x[5000, 1] += flaw == "a regressor"
    noise[5000] += flaw == "uneven noise"

    def results():
        kernel = sts.DynamicRegressionKernel(active_dims=[0, 1]) if flaw == "a regressor" else trend()
        likelihood = FixedNoiseGaussianLikelihood(noise) if flaw == "uneven noise" else None
        return likelihood_and_gradients(x, y, kernel, False, likelihood=likelihood)

    fast = results()
    with plainly():
        all_close(fast, results())


def everything(system, targets, weights, tensors):
    """Every result of the filter and the smoother, and the gradients of a random sum of them."""
    readout = Readout(torch.arange(0, targets.shape[-2], 3), weights)
    whitened = sequential.whiten(system, targets * system.observed[..., None])
    results = [*whitened[:2], *sequential.smooth(system, targets, readout)]
    generator = torch.Generator().manual_seed(0)
    loss = sum((result * torch.randn(result.shape, generator=generator)).sum() for result in results)
    learned = [tensor for tensor in (weights, *tensors) if tensor.requires_grad]
    return [*results, *whitened[2:], *torch.autograd.grad(loss, learned, retain_graph=True)]


@pytest.mark.parametrize(
    ("threads", "faded"), [(1, windows._FADED), (2, 0.0)], ids=["fades", "goes through all windows"]
)
def test_windows_give_the_plain_filter_and_smoother(threads, faded):
    tensors = inputs(13_000 * threads)
    with torch.no_grad():
        tensors[2] *= 0.8
    system, targets = build(*tensors)
    weights = torch.randn(1, 2, 6, requires_grad=threads == 1)
    with watching(windows.Windowed) as made, mock.patch.object(windows, "_FADED", faded), using(threads):
        fast = everything(system, targets, weights, tensors)
    assert [(filtered.has_met, filtered.run.layout.groups) for filtered in made] == [(True, threads)] * 2
    with plainly():
        all_close(fast, everything(system, targets, weights, tensors))


def test_lanes_give_the_plain_filter_and_smoother():
    """Eleven series leave lanes empty. Each has its own rows, holes, length and parameters."""
    tensors = inputs(150)
    system, targets = build(*tensors)
    lengths = torch.tensor([150, 0, 1, 64, 65, 128, 150, 20, 149, 63, 100])
    observed = (torch.rand(11, 150) < 0.8) & (torch.arange(150) < lengths[:, None])
    noise = system.noise * torch.logspace(-6, 1, 11)[:, None]
    system = system._replace(rows=torch.randint(3, (11, 150)), observed=observed, noise=noise)
    arguments = system, targets * torch.randn(11, 1, 1), torch.randn(11, 50, 2, 6, requires_grad=True), tensors
    with watching(runs.Run) as made:
        fast = everything(*arguments)
    assert {run.layout.lanes for run in made} == {8}
    with plainly():
        all_close(fast, everything(*arguments))


@pytest.mark.parametrize("name", ["sum", "damped", "seasonal", "dummy", "regression", "cycle-damped"])
@pytest.mark.parametrize("series", [1, 10])
def test_the_collapse_gives_the_plain_likelihood(name, series):
    """One regressor is switched on late, and the series end at different times, one before it is determined."""
    x = torch.cat([torch.arange(400.0)[:, None], torch.randn(400, 2)], -1)
    x[:40, 1] = 0
    y = (1000 + walk(series, 400)).masked_fill(torch.rand(series, 400) < 0.1, torch.nan)
    y[:, 0] = 1000
    for index, length in list(enumerate([400, 300, 60, 399]))[:series]:
        y[index, length:] = torch.nan

    def results():
        return likelihood_and_gradients(x, y, CASES[name].kernel() + sts.ExponentialKernel(), True)

    with mock.patch.object(heads, "SMALLEST_COLLAPSED", 0), watching(heads.Head) as made:
        fast = results()
    assert name == "cycle-damped" or made[-1].length < 400
    with plainly():
        all_close(fast, results())


def test_a_series_does_not_depend_on_the_others_in_its_batch():
    t, y = torch.arange(200.0), walk(9, 200)
    y[1, 1:70] = torch.nan
    y[2, 30:] = torch.nan
    noise = torch.ones(9, 1)
    noise[3] = 1e-5

    def likelihood(rows):
        likelihood = FixedNoiseGaussianLikelihood(noise[rows].expand_as(y[rows]))
        kernel = trend() + sts.SeasonalKernel(12)
        return sts.StructuralGP(t, y[rows], kernel, likelihood=likelihood, diffuse=True).log_likelihood()

    with mock.patch.object(heads, "SMALLEST_COLLAPSED", 0):
        close(likelihood(slice(None)), torch.stack([likelihood(row) for row in range(9)]), 1e-12)


@pytest.mark.parametrize("series", [1, 8])
def test_steps_that_change_nothing_keep_their_gradients(series):
    """A tiny shock stands in for the plain recursion, since no step with a shock is skipped."""

    def results(least_shock):
        torch.manual_seed(0)
        gap = torch.tensor([0.0, 1.0], requires_grad=True)
        block = Block([[1, gap], [0, 1]], [[gap + least_shock, 0], [0, 2 * gap]], [[1, 0], [0, 1]], [1, 0])
        system = System([block], (torch.arange(90) % 3 == 0).long(), torch.ones(1), torch.ones(90, dtype=torch.bool))
        return everything(system, torch.randn(series, 90, 1), torch.randn(1, 1, 2, requires_grad=True), [gap])

    all_close(results(0.0), results(1e-100))


@pytest.mark.parametrize("series", [1, 8])
def test_filtering_a_segment_again_gives_what_the_record_would(series):
    t, y = torch.arange(300.0), walk(series, 300)
    recorded = likelihood_and_gradients(t, y, trend(), False)
    with mock.patch.object(runs, "LARGEST_RECORD", 0):
        all_close(likelihood_and_gradients(t, y, trend(), False), recorded)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("series", [1, 3])
@pytest.mark.usefixtures("engine")
@torch.no_grad()
def test_states_read_in_pieces_are_those_read_at_once(series, filtered):
    t = torch.arange(300.0)
    model = sts.StructuralGP(t, walk(series, 300), trend() + sts.SeasonalKernel(5), diffuse=True)
    points = (10 + 300 * torch.rand(200)).round(decimals=1)
    at_once = model.states(points, filtered=filtered)
    with mock.patch.object(moments, "_points_at_once", return_value=45):
        in_pieces = model.states(points, filtered=filtered)
    all_close([in_pieces.mean, in_pieces.variance], [at_once.mean, at_once.variance])
