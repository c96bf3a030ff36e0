"""Dates and data frames in; forecasts, plots and many series out. Needs the ``forecast`` extra."""

import importlib
from typing import Any

MODULES = {"Forecast": "result", "backtest": "single", "forecast": "single", "forecast_many": "many"}


def load(name: str) -> Any:
    """A public name of this layer or, without the extra, a function that says what to install."""
    try:
        for extra in ("pandas", "matplotlib", "joblib"):
            importlib.import_module(extra)
    except ImportError as error:
        message = f"{name} needs {extra} ({error}). Install this package with its extra: gpytorch_sts[forecast]."

        def missing(*args: Any, **kwargs: Any) -> None:
            raise ImportError(message)

        return missing
    return getattr(importlib.import_module(f".{MODULES[name]}", __name__), name)
