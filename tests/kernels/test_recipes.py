"""The code of docs/recipes.md, against independent references."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from celerite2 import terms
from gpytorch.kernels import MaternKernel, ScaleKernel

from tests.tools import close, linear_only


@pytest.fixture(scope="module")
def page():
    text = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
    variables = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), variables)
    return SimpleNamespace(**variables)


@torch.no_grad()
def test_the_changepoint_has_the_dense_likelihood_in_linear_time_and_finds_the_change(page):
    model, t = page.changing, page.times.numpy()
    gate = scipy.special.expit(t - page.opening.location.item())
    before, after = (part(page.times).to_dense().numpy() for part in model.modules() if isinstance(part, ScaleKernel))
    covariance = np.outer(1 - gate, 1 - gate) * before + np.outer(gate, gate) * after
    dense = scipy.stats.multivariate_normal(cov=covariance + model.likelihood.noise.item() * np.eye(len(t)))
    with linear_only():
        assert model.log_likelihood().item() == pytest.approx(dense.logpdf(page.slow_then_fast), rel=1e-9)
    assert page.opening.location.item() == pytest.approx(60, abs=3)
    slow, fast = (part.lengthscale for part in model.modules() if isinstance(part, MaternKernel))
    assert slow > 3 * fast


@pytest.mark.parametrize("quality", [0.2, 0.7, 30.0])
@torch.no_grad()
def test_the_oscillator_and_rotation_terms_are_celerite2s(page, quality):
    t = torch.rand(30) * 20
    lags = (t[:, None] - t).numpy()
    spots = {"sigma": 1.5, "period": 7.0, "Q0": quality, "dQ": 1.0, "f": 0.3}
    for ours, theirs in (
        (page.sho(S0=0.8, w0=1.7, Q=quality), terms.SHOTerm(S0=0.8, w0=1.7, Q=quality)),
        (page.rotation(**spots), terms.RotationTerm(**spots)),
    ):
        close(ours(t) @ torch.eye(30), theirs.get_value(lags), 1e-10)


def diffuse_log_likelihood(t, y, slope_variance, noise):
    """Of a smooth trend under a flat prior on its line, by generalised least squares."""
    earlier = np.minimum.outer(t, t)
    covariance = slope_variance * (earlier**3 / 3 + np.abs(t[:, None] - t) * earlier**2 / 2) + np.diag(noise)
    factor = np.linalg.cholesky(covariance)
    line = np.linalg.solve(factor, np.c_[np.ones_like(t), t])
    (squares,) = np.linalg.lstsq(line, np.linalg.solve(factor, y), rcond=None)[1]
    logdet = 2 * np.log(factor.diagonal()).sum() + np.linalg.slogdet(line.T @ line)[1]
    return -(squares + logdet + len(t) * np.log(2 * np.pi)) / 2


@torch.no_grad()
def test_varying_noise_has_the_dense_likelihood_and_is_recovered(page):
    growing = page.learned_noise.likelihood.noise_covar
    learned = torch.exp(growing.intercept + growing.slope * page.times / 100)
    for model, noise in ((page.known_noise, page.error_bars**2), (page.learned_noise, learned)):
        slope_variance = model.covar_module.slope_variance.item()
        expected = diffuse_log_likelihood(page.times.numpy(), page.measured.numpy(), slope_variance, noise.numpy())
        with linear_only():
            assert model.log_likelihood().item() == pytest.approx(expected, abs=1e-6)
    assert growing.slope.item() == pytest.approx(5, abs=0.75)  # three standard errors
