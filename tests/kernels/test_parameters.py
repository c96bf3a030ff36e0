"""Constraints, spectra, the periodic series, and a kernel of the user's own."""

import math

import gpytorch
import numpy as np
import pytest
import scipy.integrate
import torch
from gpytorch import kernels as stock
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_sts as sts
from tests.tools import close

raws = st.lists(st.floats(-3, 3), min_size=4, max_size=4).map(torch.tensor)


@given(raws)
def test_arma_and_carma_stay_stable_and_round_trip(raw):
    arma, carma = sts.ARMAKernel(order=(4, 4)), sts.CARMAKernel(order=(4, 1))
    arma.raw_ar.data, arma.raw_ma.data, carma.raw_ar.data = raw, raw.flip(0), raw
    assert np.abs(np.roots([1, *-arma.ar.detach()])).max() < 1
    assert np.abs(np.roots([1, *arma.ma.detach()])).max() < 1
    assert np.roots([1, *carma.ar.detach()]).real.max() < 0
    assert torch.allclose(sts.ARMAKernel(ar=arma.ar).ar, arma.ar) and torch.allclose(
        sts.CARMAKernel(ar=carma.ar).ar, carma.ar
    )


@given(raws)
def test_the_damped_cosine_is_a_covariance_for_all_raw_values(raw):
    kernel = sts.DampedCosineKernel()
    for parameter, value in zip(kernel.parameters(), raw, strict=True):
        parameter.data.fill_(value)
    assert torch.linalg.eigvalsh(kernel(torch.linspace(0, 5, 60) * kernel.period).to_dense()).min() > -1e-10


@pytest.mark.parametrize(
    ("kernel", "limit"),
    [
        (lambda: sts.ARMAKernel(ar=[0.5, -0.3], ma=[0.4], variance=0.8, step=0.5), 2 * math.pi),
        (lambda: sts.CARMAKernel(ar=[1.5, 4.0, 2.0], ma=[0.9], variance=0.8), math.inf),
    ],
)
@torch.no_grad()
def test_the_spectral_density_integrates_to_the_covariance(kernel, limit):
    kernel = kernel()
    area = scipy.integrate.quad(lambda w: kernel.spectral_density([w]).item(), 0, limit, weight="cos", wvar=1.5)[0]
    assert area / math.pi == pytest.approx(kernel(torch.zeros(1), torch.tensor([1.5])).to_dense().item(), abs=1e-8)


@torch.no_grad()
def test_the_periodic_series_stays_accurate_as_the_lengthscale_changes():
    periodic, t = stock.PeriodicKernel(), torch.linspace(0, 2, 41)
    converted = sts.as_state_space(periodic)
    for lengthscale in (100.0, 1.0, 0.02):
        periodic.lengthscale = lengthscale
        exact = torch.exp(-2 / lengthscale * torch.sin(math.pi * (t[:, None] - t) / periodic.period_length) ** 2)
        close(converted(t) @ torch.eye(41), exact, 1e-9)
    assert {id(p) for p in converted.parameters()} == {id(p) for p in periodic.parameters()}


def test_parameters_follow_gpytorch():
    prior, bounds = gpytorch.priors.GammaPrior(2.0, 1.0), gpytorch.constraints.Interval(1, 3)
    kernel = sts.LocalLevelKernel(level_variance=2.5, level_variance_prior=prior, level_variance_constraint=bounds)
    assert kernel.level_variance.item() == pytest.approx(2.5) and kernel.raw_level_variance_constraint is bounds
    ((_, module, found, closure, _),) = kernel.named_priors()
    assert found is prior and closure(module) == kernel.level_variance
    kernel.initial_variance = 0
    assert kernel.initial_variance == 0 and not kernel.raw_initial_variance.requires_grad
    kernel.initialize(initial_variance=1e4)
    assert (
        kernel.raw_initial_variance.item() == pytest.approx(math.log(1e4)) and kernel.raw_initial_variance.requires_grad
    )


def test_the_diagonal_has_the_right_shape_when_the_batch_is_as_long_as_x():
    kernel, t = sts.LocalLevelKernel(level_variance=[1.0, 2.0, 3.0], batch_shape=[3]), torch.arange(3.0)
    close(kernel(t, diag=True), 1 + torch.outer(t + 1, t), 1e-12)


def test_fixing_no_names_says_that_it_does_nothing():
    with pytest.warns(UserWarning, match="fixes nothing.*level_variance"):
        sts.LocalLevelKernel().fix()
