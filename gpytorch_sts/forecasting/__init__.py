"""Dates and data frames in; forecasts, plots and many series out. Needs the `forecast` extra."""

import importlib
from typing import Any

MODULES = {"Forecast": "result", "backtest": "single", "forecast": "single", "forecast_many": "many"}
"""The module of each public name."""

_EXTRAS = ("pandas", "matplotlib", "joblib", "holidays", "narwhals")


def load(name: str) -> Any:
    """A public name of this layer or, without the extra, a function that says what to install."""
    for extra in _EXTRAS:
        try:
            importlib.import_module(extra)
        except ImportError as error:
            return _refusing(f"{name} needs {extra} ({error}).")
    return getattr(importlib.import_module(f".{MODULES[name]}", __name__), name)


def _refusing(cause: str) -> Any:
    def missing(*args: Any, **kwargs: Any) -> None:
        raise ImportError(f"{cause} Install this package with its extra: gpytorch_sts[forecast].")

    return missing
