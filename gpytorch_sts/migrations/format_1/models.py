"""Models of format 1."""

from typing import Any

from ...foundation.tensors import join


def structural_gp(model: Any, state: dict[str, Any]) -> None:
    """The data were chunks of inputs, targets and fixed noise. The first chunk's noise was in the likelihood."""
    inputs, targets, noises = zip(*state.pop("_chunks"), strict=True)
    state["_history"] = join(*inputs, dim=-2), join(*targets)
    if noises[-1] is not None:
        fixed_noise = state["_modules"]["likelihood"].noise_covar
        fixed_noise.noise = join(fixed_noise.noise, *noises[1:])
    state.pop("_predictor", None)
