"""Likelihoods and true gradients beside packages built on JAX, whose functions are compiled before they are timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

import gpytorch_sts as sts

from . import steps
from .measure import Race, StockGP, stepper


def _jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _compiled(log_likelihood: Callable[..., Any], parameters: list[float], *data: np.ndarray) -> Callable[[], Any]:
    """A function that gives the value and the gradient in ``parameters``."""
    jax = _jax()
    function = jax.jit(jax.value_and_grad(log_likelihood))
    arguments = [jax.numpy.asarray(argument) for argument in (parameters, *data)]
    return lambda: jax.block_until_ready(function(*arguments))


def matern() -> Race:
    _jax()
    import smolgp
    import tinygp

    times, values = steps.data(steps.N, regular=False)

    def with_tinygp(parameters: Any, x: Any, y: Any) -> Any:
        kernel = tinygp.kernels.quasisep.Matern32(*parameters[:2])
        return tinygp.GaussianProcess(kernel, x, diag=parameters[2]).log_probability(y)

    def with_smolgp(parameters: Any, x: Any, y: Any) -> Any:
        kernel = smolgp.kernels.Matern32(*parameters[:2])
        return smolgp.GaussianProcess(kernel, x, noise=parameters[2]).log_probability(y)

    def peer(log_likelihood: Callable[..., Any]) -> Callable[[], float]:
        function = _compiled(log_likelihood, [5.0, 1.0, steps.NOISE], times, values)
        return lambda: float(function()[0])

    ours = stepper(StockGP(times, values, sts.as_state_space(steps.matern())))
    return Race(ours, {"tinygp": peer(with_tinygp), "smolgp": peer(with_smolgp)})


def structural(harmonics: int) -> Race:
    jnp = _jax().numpy
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    angles = 2 * np.pi / steps.PERIOD * np.arange(1, harmonics + 1)
    turns = [[[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in angles]
    transition = block_diag([[1.0, 1.0], [0.0, 1.0]], *turns)
    size = len(transition)

    def log_likelihood(variances: Any, y: Any) -> Any:
        shocks = variances[jnp.array([1, 2] + [3] * (size - 2))]
        parameters = make_lgssm_params(
            initial_mean=jnp.zeros(size),
            initial_cov=jnp.eye(size),
            dynamics_weights=jnp.asarray(transition),
            dynamics_cov=jnp.diag(shocks),
            emissions_weights=jnp.array([[1.0, 0.0] * (size // 2)]),
            emissions_cov=variances[:1, None],
        )
        return lgssm_filter(parameters, y[:, None]).marginal_loglik

    times, values = steps.data(steps.N, regular=True)
    variances = [steps.NOISE, steps.LEVEL_VARIANCE, steps.SLOPE_VARIANCE, steps.SEASONAL_VARIANCE]
    function = _compiled(log_likelihood, variances, values)

    def theirs() -> list[float]:
        value, gradient = function()
        return [float(value), float(gradient[2])]

    model = StockGP(times, values, steps.structural_kernel(harmonics))
    step = stepper(model)
    return Race(lambda: [step(), -steps.N * steps.slope_gradient(model)], {"dynamax": theirs})


RACES: dict[str, tuple[str, Callable[[], Race]]] = {
    "jax": ("likelihood and gradient, irregular, Matérn 3/2", matern),
    "dynamax-trend": ("likelihood and gradient, 2 states", partial(structural, 0)),
    "dynamax-seasonal": ("likelihood and gradient, 12 states", partial(structural, 5)),
}
