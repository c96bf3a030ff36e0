"""The tables for format 1."""

_HERE = __name__

MOVED = {
    "gpytorch_sts.forecasting.family:DriftingTrend": f"{_HERE}.forecasts:DriftingTrend",
    "gpytorch_sts.forecasting.family:TaperedSeason": f"{_HERE}.forecasts:TaperedSeason",
    "gpytorch_sts.forecasting.mixture:Mixture": f"{_HERE}.forecasts:OldMixture",
    "gpytorch_sts.operators.predictor:Predictor": "builtins:object",  # a cache, which was saved empty
    "gpytorch_sts.kernels.base:_read": f"{_HERE}.kernels:read",
    "gpytorch_sts.kernels.base:_write": f"{_HERE}.kernels:write",
    "gpytorch_sts.kernels.parameters:_damping": f"{_HERE}.kernels:damping",
    "gpytorch_sts.kernels.parameters:_raw_damping": f"{_HERE}.kernels:raw_damping",
    "gpytorch_sts.kernels.damped_cosine:_wave": f"{_HERE}.kernels:wave",
    "gpytorch_sts.kernels.damped_cosine:_unwave": f"{_HERE}.kernels:raw_wave",
    "gpytorch_sts.kernels.rational:Coefficients": "gpytorch_sts.kernels.constraints:Free",
    "gpytorch_sts.kernels.arma:_Stationary": "gpytorch_sts.kernels.constraints:Stationary",
    "gpytorch_sts.kernels.arma:_Invertible": "gpytorch_sts.kernels.constraints:Invertible",
    "gpytorch_sts.kernels.carma:_Stable": "gpytorch_sts.kernels.constraints:Stable",
    "gpytorch_sts.models.fitting.coordinates:Coordinate": f"{_HERE}.fits:Record",
    "gpytorch_sts.models.fitting.objective:Objective": f"{_HERE}.fits:Record",
}
"""From each ``"module:name"`` that a pickle may hold, and that is no longer there, to what stands in for it."""

UPGRADES = {
    "Forecast": f"{_HERE}.forecasts:forecast",
    "StateSpaceKernel": f"{_HERE}.kernels:kernel",
    "StructuralGP": f"{_HERE}.models:structural_gp",
    "FitResult": f"{_HERE}.fits:fit_result",
}
"""From the name of a ``Saved`` class to the function that brings its state to format 2."""
