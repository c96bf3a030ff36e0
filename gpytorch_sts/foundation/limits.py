"""Sizes past which a computation is refused at once, rather than left to run out of memory."""

MAX_STATES = 1024
"""A step of the filter then takes about a millisecond."""
MAX_TABLE = 10**9
"""Numbers in the transition tables of one component, which take 8 GB."""
MAX_DENSE = 20_000**2
"""Entries of a dense covariance, which take 3.2 GB."""
LARGE_DENSE = 5_000**2
"""Entries past which a dense covariance comes with a warning, because its Cholesky factor takes seconds."""
WORKING_SET = 2**24
"""Numbers, 128 MB of them, in the largest temporary tensor of a computation that can be done in pieces."""


def check_states(count: int, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs too many states."""
    if count > MAX_STATES:
        raise ValueError(f"{what} needs {count:,} states, over the limit of {MAX_STATES:,}. {remedy}")
