"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])
_NAMES_SHOWN = 20


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the innermost caller that is outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_series(messages: list[tuple[Any, str]]) -> None:
    """One warning for all the series that have any, given the name of the series with each message."""
    if not messages:
        return
    names = list(dict.fromkeys(name for name, _ in messages))
    listed = ", ".join(map(str, names[:_NAMES_SHOWN]))
    if len(names) > _NAMES_SHOWN:
        listed += f" and {len(names) - _NAMES_SHOWN:,} more"
    warn(f"forecast_many has a warning for the series {listed}. That for {names[0]} is: {messages[0][1]}")
