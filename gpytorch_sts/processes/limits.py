"""Sizes past which a computation is refused at once, rather than left to run out of memory."""

MAX_STATES = 1024
MAX_TABLE = 10**9
"""Numbers in the transition tables of one model."""
MAX_DENSE = 20_000**2
"""Entries of a dense covariance."""
LARGE_DENSE = 5_000**2
"""Entries past which a dense covariance comes with a warning."""


def check_states(count: int, what: str, remedy: str) -> None:
    if count > MAX_STATES:
        raise ValueError(f"{what} needs {count:,} states, over the limit of {MAX_STATES:,}. {remedy}")
