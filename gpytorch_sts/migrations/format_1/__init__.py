"""The tables for format 1."""

_HERE = __name__

MOVED = {
    "gpytorch_sts.kernels.base:_read": "gpytorch_sts.kernels.parametrized:_read",
    "gpytorch_sts.kernels.base:_write": "gpytorch_sts.kernels.parametrized:_write",
    "gpytorch_sts.operators.predictor:Predictor": "builtins:object",  # a cache, which was saved empty
}
"""From each ``"module:name"`` that a pickle may hold, and that is no longer there, to what stands in for it."""

UPGRADES = {
    "StructuralGP": f"{_HERE}.models:structural_gp",
}
"""From the name of a ``Saved`` class to the function that brings its state to format 2."""
