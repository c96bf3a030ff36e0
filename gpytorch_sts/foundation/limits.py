"""Sizes past which a computation is refused at once, rather than left to run out of memory."""

import math
import os
import sys

MAX_STATES = 1024
"""A step of the filter then takes about a millisecond."""
MAX_TABLE = 10**9
"""Numbers in the transition tables of one component, which take 8 GB. ``max_table`` is lower with less memory."""
_BYTES_A_NUMBER = 28
"""In training, a table is held as it is built, as the engine reads it and as its gradient, beside some temporaries."""
_BYTES_OF_TORCH = 2**30
"""What Python, torch and the compiler take before any work begins."""
MAX_DENSE = 20_000**2
"""Entries of a dense covariance, which take 3.2 GB. ``max_dense`` is lower with less memory."""
_BYTES_AN_ENTRY = 24
"""A dense covariance is held as it is built, with its noise, and as its Cholesky factor."""
_BYTES_AN_ENTRY_IN_TRAINING = 64
"""Beside those come their gradients, and the temporaries of the factor's."""
_BYTES_OF_A_STRIP = 1.25 * 2**30
"""In training, the temporaries of a closed form for the one strip of rows that is being differentiated."""
LARGE_DENSE = 5_000**2
"""Entries past which a dense covariance comes with a warning, because its Cholesky factor takes seconds."""
WORKING_SET = 2**24
"""Numbers, 128 MB of them, in the largest temporary tensor of a computation that can be done in pieces."""


def max_table() -> int:
    """The most numbers in the transition tables of one component that this process has the memory for."""
    return _fitting(MAX_TABLE, _BYTES_A_NUMBER)


def max_dense(training: bool) -> int:
    """The most entries of a dense covariance that this process has the memory for."""
    if training:
        return _fitting(MAX_DENSE, _BYTES_AN_ENTRY_IN_TRAINING, reserved=_BYTES_OF_A_STRIP)
    return _fitting(MAX_DENSE, _BYTES_AN_ENTRY)


def _fitting(most: int, bytes_each: int, reserved: float = 0.0) -> int:
    spare = _memory() - _BYTES_OF_TORCH - reserved
    return int(min(most, max(WORKING_SET, spare / bytes_each)))


def _memory() -> float:
    """In bytes: the machine's, or the cap on this process if that is lower."""
    if sys.platform == "win32":
        return math.inf
    import resource  # Windows does not have it

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    return installed if cap == resource.RLIM_INFINITY else min(installed, cap)


def check_states(count: int, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs too many states."""
    if count > MAX_STATES:
        raise ValueError(f"{what} needs {count:,} states, over the limit of {MAX_STATES:,}. {remedy}")
