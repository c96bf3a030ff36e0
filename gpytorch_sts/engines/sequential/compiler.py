"""How this package calls numba."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
_WORK_PER_THREAD = 200_000  # multiplications, roughly; below this a thread costs more than it saves


def _internal(**options: Any) -> Callable[[Any], Any]:
    """Compiles a function that only compiled code calls: once, not once for each constant that a caller passes."""

    def decorate(function: Any) -> Any:
        compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, keywords: template(tuple(map(numba.types.unliteral, args)), keywords)
        return compiled

    return decorate


# Helpers allocate nothing, so they go without reference counting, which would otherwise dominate a small step.
helper = _internal(_nrt=False)
inlined = _internal(_nrt=False, forceinline=True)
counted = _internal()  # a function that returns arrays must count its references to them


def over_series(function: Callable[..., None]) -> Callable[..., None]:
    """Compile ``function(first, stop, *args)``, which handles a range of series, and spread a batch over threads.

    The result is called with the number of series and the work in one, then ``args``. Threads end with the call, so
    a forked process inherits none.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        compiled = numba.njit(**_OPTIONS)(function)

    def run(count: int, work: int, *args: Any) -> None:
        threads = min(torch.get_num_threads(), count, count * work // _WORK_PER_THREAD)
        if threads <= 1:
            compiled(0, count, *args)
            return
        pieces = min(count, 8 * threads)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda k: compiled(k * count // pieces, (k + 1) * count // pieces, *args), range(pieces)))

    return run
