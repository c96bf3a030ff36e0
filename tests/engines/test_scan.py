"""What is special to the scan engine: its stretches, its guess, and what it asks of a device."""

import gpytorch
import numpy as np
import pytest
import torch
from bench import scan as demands

import gpytorch_sts as sts
from gpytorch_sts.engines.scan.prefix import Products
from tests.tools import StockGP, close, dense_log_likelihood, dense_posterior, gradients, stock_loss


@pytest.fixture(autouse=True)
def _on_the_scan_engine():
    with sts.settings.engine("scan"):
        yield


@pytest.mark.parametrize("count", [1, 2, 3, 9, 17, 35])
def test_the_linear_scans_are_their_loops(count):
    matrices, offsets = 0.5 * torch.randn(2, 3, count, 2, 2)
    first = torch.randn(3, 2, 2)
    forwards, backwards, both_sides = [first], [0 * first], [0 * first]
    for n in range(count - 1):
        forwards.append(matrices[:, n] @ forwards[-1] + offsets[:, n])
        matrix, offset = matrices[:, -1 - n], offsets[:, -1 - n]
        backwards.insert(0, matrix.mT @ backwards[0] + offset)
        both_sides.insert(0, matrix.mT @ both_sides[0] @ matrix + offset)

    products = Products.of(matrices.flatten(0, 1), series=3)
    offsets = offsets.flatten(0, 1)
    close(products.forwards(first, offsets), torch.stack(forwards, 1).flatten(0, 1), 1e-12)
    close(products.backwards(offsets), torch.stack(backwards, 1).flatten(0, 1), 1e-12)
    close(products.backwards_on_both_sides(offsets), torch.stack(both_sides, 1).flatten(0, 1), 1e-12)


@pytest.mark.parametrize("noise", [0.0, 1e-10])
@pytest.mark.parametrize("count", [20, 131])
def test_observations_without_noise(noise, count):
    """Given the state before it, each of these has no variance, because only the slope is shocked."""
    t, y = torch.arange(1.0, count + 1), torch.randn(count).cumsum(0)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(count))
    likelihood.noise_covar.noise = torch.full((count,), noise)
    kernel = sts.SmoothTrendKernel(step=1, slope_variance=0.5)
    model = sts.StructuralGP(t, y, kernel, likelihood=likelihood)
    actual, expected = model.log_likelihood(), dense_log_likelihood(kernel, t, y, noise)
    close(actual, expected, 1e-8)
    close(gradients(actual, kernel.parameters()), gradients(expected, kernel.parameters()), 1e-7)
    close(model.predict(t[:5] + 0.5).mean, dense_posterior(kernel, t, y, noise, t[:5] + 0.5)[0], 1e-7)


@pytest.mark.parametrize("before", [10, 11, 12])
def test_a_long_gap_at_each_place_in_a_stretch(before):
    """A random walk forgets all in a gap of 1e18, and halfway through it is halfway between its two ends."""

    def model(t, y, diffuse=False):
        return sts.StructuralGP(t, y, sts.LocalLevelKernel(level_variance=1e-4), diffuse=diffuse)

    gap = 2.0**74
    step = 2.0**24  # which the times can still hold after the gap
    t, y = step * torch.arange(24.0), 40 * torch.randn(24).cumsum(0)
    whole = model(t + gap * (torch.arange(24) >= before), y)
    early, late = model(t[:before], y[:before]), model(t[before:], y[before:], diffuse=True)
    expected = early.log_likelihood() + late.log_likelihood() - 0.5 * np.log(1e-4 * gap)
    close(whole.log_likelihood(), expected, 1e-12)
    ends = early.predict(t[before - 1, None]).mean + late.predict(t[before, None]).mean
    close(whole.predict([gap / 2]).mean, ends / 2, 1e-10)


def test_what_a_training_step_asks_of_a_device():
    counts = demands.count(demands.thirteen_states(), np.arange(6000.0))
    assert counts.bytes_a_point < 6000 and counts.syncs == 1
    assert counts.operations <= 700 - 4 * 25  # 100,000 points take four more levels of 25 operations


def test_presumed_times_are_checked():
    x, y = torch.arange(10.0), torch.randn(10)
    for other in (x.flip(0) ** 2, x * torch.nan, x - 5):
        model = StockGP(x.clone(), y, sts.LocalLevelKernel())
        stock_loss(model)
        model.train_inputs[0].data[:, 0] = other
        with gpytorch.settings.debug(False):
            if other.min() >= 0:
                close(
                    stock_loss(model), dense_log_likelihood(model.covar_module, other, y, model.likelihood.noise), 1e-10
                )
            else:
                with pytest.raises(ValueError, match=r"NaN or infinite times|before origin"):
                    stock_loss(model)


def test_a_wide_start_is_seen_in_the_one_look():
    model = sts.StructuralGP(torch.arange(10.0), torch.randn(10), sts.LocalLinearTrendKernel())
    model.log_likelihood()
    model.covar_module.initial_level_variance = model.covar_module.initial_slope_variance = 1e13
    flat = sts.StructuralGP(*model.train_inputs, model.train_targets, model.covar_module, diffuse=True)
    flat.likelihood.noise = model.likelihood.noise.detach()
    close(model.log_likelihood(), flat.log_likelihood() - np.log(1e13), 1e-10)
