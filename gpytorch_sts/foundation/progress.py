"""Progress bars that suit a terminal, a notebook and a log file."""

import sys
from typing import Any

_PATIENCE = 3.0
"""Seconds after which a bar appears unasked. Shorter work needs none."""
_BETWEEN_LOG_LINES = 60.0
"""Seconds between updates in a file, where each one stays."""


def _is_watched() -> bool:
    """Whether a bar is redrawn in place, as in a terminal or a notebook."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")


def progress_bar(wanted: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar, to be used in a ``with`` block.

    Args:
        wanted: True for a bar and False for none. With None, one appears after a while, and never in a log file.
        description: what is being done.
        unit: what is counted.
        total: how many there are. Give it only if it is known, because the time left is worked out from it.
    """
    from tqdm.auto import tqdm  # it is slow to import

    watched = _is_watched()
    return tqdm(
        desc=description,
        unit=unit,
        total=total,
        disable=not (watched if wanted is None else wanted),
        delay=0 if wanted else _PATIENCE,
        leave=bool(wanted),
        mininterval=0.2 if watched else _BETWEEN_LOG_LINES,
        maxinterval=_BETWEEN_LOG_LINES,
        smoothing=0,  # the mean rate since the start, because work arrives in bursts
    )
