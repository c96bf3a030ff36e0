"""High orders, extreme raw values, changed settings, pickles, and the initial state's mean."""

import itertools
import math
import pickle
import re

import gpytorch
import numpy as np
import pytest
import scipy.integrate
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from tests import references as ref
from tests.catalogue import CASES, IRREGULAR
from tests.tools import close, dense_log_likelihood, gradients, linear_only

T = torch.arange(30.0, dtype=torch.float64)
Y = T.sin() + (T**2).sin()


@pytest.mark.parametrize("order", [12, 13])
@torch.no_grad()
def test_both_forms_of_carma_have_the_covariance_of_the_state_equation(order):
    ar, ma = np.poly(-np.linspace(0.6, 1.5, order))[1:], [0.9, 0.3]
    kernel, times = sts.CARMAKernel(ar=ar, ma=ma, variance=0.8), torch.tensor(IRREGULAR)
    expected = ref.carma(IRREGULAR, ar, ma, 0.8)
    close(kernel(times).to_dense(), expected, 1e-9)
    close(kernel(times) @ torch.eye(len(times)), expected, 1e-9)


def test_carma_of_high_order_has_the_covariance_of_its_spectrum_and_needs_little_memory():
    kernel = sts.CARMAKernel(ar=np.poly([-1.0] * 24)[1:])
    area = scipy.integrate.quad(lambda w: (1 + w * w) ** -24 * math.cos(3 * w), 0, 10, epsabs=1e-13)[0]
    assert kernel(T[:1], T[3:4]).to_dense().item() == pytest.approx(area / math.pi, rel=1e-9)

    kernel, times = sts.CARMAKernel(order=(60, 2)), torch.rand(30) * 20
    model = sts.StructuralGP(times, Y, kernel)
    with linear_only(side=200):  # a matrix for each pair, or one of p² × p², would be over its limit
        expected = dense_log_likelihood(kernel, times, Y, model.likelihood.noise)
        close(model.log_likelihood(), expected, 1e-10)
    close(gradients(model.log_likelihood(), model.parameters()), gradients(expected, model.parameters()), 1e-8)


@pytest.mark.parametrize("name", ["carma-3-2", "arma-long-gaps", "damped-knots"])
def test_work_in_pieces_gives_the_same_values_and_gradients(name, monkeypatch):
    def results():
        kernel, x = CASES[name].kernel(), CASES[name].x
        total = kernel(x).to_dense().sin().sum() + sts.StructuralGP(x, Y[: len(x)], kernel).log_likelihood()
        return torch.cat([total[None], gradients(total, kernel.parameters())])

    whole = results()
    monkeypatch.setattr("gpytorch_sts.kernels.functions._LARGEST_PIECE", 300 if "arma" in name else 9000)
    close(results(), whole, 1e-12)


EXTREMES = {
    "damped": sts.DampedTrendKernel,
    "damped on a grid": lambda: sts.DampedTrendKernel(step=1),
    "cycle": lambda: sts.CycleKernel(7, damping=0.9),
    "exponential": sts.ExponentialKernel,
    "damped cosine": lambda: sts.DampedCosineKernel(phase=0.1),
    "arma": lambda: sts.ARMAKernel(order=(1, 1)),
    "carma": lambda: sts.CARMAKernel(order=(2, 1)),
    "rbf": lambda: sts.as_state_space(stock.RBFKernel()),
    "matern": lambda: sts.as_state_space(stock.MaternKernel()),
}


@pytest.mark.filterwarnings("ignore:Some states start")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("make", EXTREMES.values(), ids=EXTREMES)
def test_a_finite_loss_has_a_finite_gradient(make, dtype):
    model = sts.StructuralGP(T.to(dtype), Y.to(dtype), make())
    faults = []
    sizes = (1e4, 700, 500, 100, 80)
    for (name, raw), size, sign in itertools.product(model.covar_module.named_parameters(), sizes, (1, -1)):
        before = raw.detach().clone()
        raw.data.view(-1)[0] = sign * size
        try:
            loss = model.log_likelihood()
            if loss.isfinite() and not gradients(loss, model.parameters()).isfinite().all():
                faults.append((name, sign * size))
        except ValueError as error:
            assert "definite" in str(error)
        raw.data.copy_(before)
    assert faults == []


SETTINGS = {
    "origin": (sts.LocalLevelKernel, {}, {"origin": torch.tensor(-3.0)}),
    "period": (sts.SeasonalKernel, {"period": 4, "harmonics": 2}, {"period": 6.5}),
    "harmonics": (sts.SeasonalKernel, {"period": 6}, {"harmonics": 1}),
    "dummy period": (sts.DummySeasonalKernel, {"period": 3}, {"period": 5.0, "step": 2}),
    "knots": (sts.DampedTrendKernel, {"step": 1}, {"step": None, "knots": torch.tensor([9.0, 2.5])}),
    "arma step": (sts.ARMAKernel, {"ar": [0.5]}, {"step": 0.5}),
    "active_dims": (sts.RegressionKernel, {}, {"active_dims": torch.tensor([1])}),
}


@pytest.mark.parametrize(("cls", "first", "changes"), SETTINGS.values(), ids=SETTINGS)
def test_a_changed_setting_is_honoured_and_is_not_the_callers_tensor(cls, first, changes):
    x = torch.stack([T, T.cos()], -1)
    given = {name: value.clone() if torch.is_tensor(value) else value for name, value in changes.items()}
    model, fresh = (sts.StructuralGP(x[:-1], Y[:-1], k) for k in (cls(**first), cls(**{**first, **given})))
    expected = fresh.log_likelihood(), fresh.predict(x[-1:]).mean
    assert model.log_likelihood() != expected[0] and model.predict(x[-1:]).mean != expected[1]
    for name, value in given.items():
        setattr(model.covar_module, name, value)
        if torch.is_tensor(value):
            value.zero_()
    for changed in (model, fresh):
        close(changed.log_likelihood(), expected[0], 1e-12)
        close(changed.predict(x[-1:]).mean, expected[1], 1e-12)


@pytest.mark.parametrize(
    ("kernel", "name", "value", "message"),
    [
        (sts.LocalLevelKernel(), "origin", math.nan, "finite"),
        (sts.LocalLevelKernel(), "step", 2, "has no step"),
        (sts.LocalLinearTrendKernel(), "initial_variance", 2, "do nothing.*initial_level_variance"),
        (sts.ExponentialKernel(), "outputscale", 2, "has no outputscale"),
        (sts.SeasonalKernel(4), "period", -1, "positive"),
        (sts.SeasonalKernel(4), "harmonics", 10**4, "over the limit"),
        (sts.SmoothTrendKernel(knots=[1.0]), "origin", 2, "before origin"),
        (sts.SmoothTrendKernel(knots=[1.0]), "step", 2, "two different clocks"),
        (sts.ARMAKernel(order=(1, 1)), "order", (2, 1), "cannot be changed"),
        (sts.as_state_space(stock.MaternKernel()), "tolerance", 2, "tolerance must be"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(kernel, name, value, message):
    before = getattr(kernel, name, None)
    with pytest.raises((ValueError, AttributeError), match=message):
        setattr(kernel, name, value)
    assert getattr(kernel, name, None) == before


def test_the_pickle_of_a_kernel_names_no_class_or_function_of_ours_but_its_own():
    prior = gpytorch.priors.NormalPrior(0.0, 1.0)
    for kernel in (
        sts.CycleKernel(damping=0.8, period_prior=prior),
        sts.DampedCosineKernel(phase=0.1),
        sts.ARMAKernel(ar=[0.5], ma=[0.2], ar_prior=prior),
        sts.CARMAKernel(ar=[1.0, 2.0], ma=[0.2]),
    ):
        saved = pickle.dumps(kernel.float(), protocol=2)
        assert set(re.findall(rb"gpytorch_sts[\w.]*\n(\w+)", saved)) == {type(kernel).__name__.encode()}
        opened = pickle.loads(saved)
        assert torch.equal(opened(T).to_dense(), kernel(T).to_dense())
        assert {buffer.dtype for buffer in opened.buffers()} == {torch.float32}
        assert all(closure(module).numel() for _, module, _, closure, _ in opened.named_priors())


def test_the_mean_reaches_back_before_the_origin():
    t = torch.tensor([-7.0, -1.5, 0.0, 2.0])
    decay = -math.log(0.8)
    cases = [
        (sts.LocalLinearTrendKernel(knots=[1.0]), [2.0, 0.5], 2 + t / 2),
        (sts.DampedTrendKernel(damping=0.8), [2.0, 0.5], 2 + (1 - 0.8**t) / decay / 2),
        (sts.CycleKernel(5, damping=0.8), [1.0, 0.0], 0.8**t * torch.cos(2 * math.pi * t / 5)),
        (sts.DummySeasonalKernel(3), [1.0, 2.0], torch.tensor([2.0, -3.0, 1.0, 2.0])),
    ]
    for kernel, state, expected in cases:
        close(sts.InitialStateMean(kernel, state)(t), expected, 1e-12)
    with pytest.raises(ValueError, match="before origin"):
        sts.InitialStateMean(sts.CycleKernel(5, damping=1e-200))(t)


def test_the_mean_takes_its_own_kernel_along_and_ignores_labels():
    class Renamed(sts.DynamicRegressionKernel):
        label = "elasticity"

    assert sts.InitialStateMean(Renamed()).initial_state.shape == (1,)
    own = sts.CycleKernel(10)
    model = sts.StructuralGP(T, Y, sts.LocalLevelKernel(), mean=sts.InitialStateMean(own, [1.0, 0.0]))
    assert model.float().log_likelihood().dtype == own.dtype == torch.float32
    assert model.to("meta").mean_module(T.to("meta")).shape == T.shape and own.device.type == "meta"


def test_tables_are_refused_by_the_memory_at_hand(monkeypatch):
    times = torch.rand(40_000) * 40_000
    monkeypatch.setattr("gpytorch_sts.foundation.limits._memory", lambda: 4e9)
    with pytest.raises(ValueError, match=r"over the limit.*memory at hand"):
        sts.StructuralGP(times, times.sin(), sts.DummySeasonalKernel(52))
