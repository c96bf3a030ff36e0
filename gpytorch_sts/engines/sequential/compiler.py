"""How this package calls numba.

Compiled code allocates nothing. It can then go without reference counting, which would dominate a small step and a
good part of the compilation.
"""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_WORK_PER_THREAD = 200_000  # multiplications, roughly; below this a thread costs more than it saves


def _internal(**options: Any) -> Callable[[Any], Any]:
    """Compiles a function that only compiled code calls: once, not once for each constant that a caller passes."""

    def decorate(function: Any) -> Any:
        compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, keywords: template(tuple(map(numba.types.unliteral, args)), keywords)
        return compiled

    return decorate


helper = _internal()
inlined = _internal(forceinline=True)


def _aligned(shapes: Sequence[tuple[int, ...]]) -> Iterator[np.ndarray]:
    """Arrays of zeros, whose lanes do not straddle cache lines."""
    buffer = np.zeros(sum(map(math.prod, shapes)) + 8)
    offset = -buffer.__array_interface__["data"][0] % 64
    for shape in shapes:
        yield np.ndarray(shape, float, buffer, offset)
        offset += 8 * math.prod(shape)


def over_series(function: Callable[..., None]) -> Callable[..., None]:
    """Compile ``function(first, stop, *scratch, *args)``, which handles a range of series, and spread it over threads.

    The result is called with the number of series, the work in one, the shapes of the scratch arrays, and ``args``.
    Threads end with the call, so a forked process inherits none.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        compiled = numba.njit(**_OPTIONS)(function)

    def run(count: int, work: int, scratch: Sequence[tuple[int, ...]], *args: Any) -> None:
        def piece(k: int, pieces: int) -> None:
            compiled(k * count // pieces, (k + 1) * count // pieces, *_aligned(scratch), *args)

        if not compiled.overloads and gc.isenabled():  # the compiler's objects would set off sweeps of all of torch's
            gc.disable()
            try:
                compiled(0, 0, *_aligned(scratch), *args)
            finally:
                gc.enable()
        threads = min(torch.get_num_threads(), count, count * work // _WORK_PER_THREAD)
        if threads <= 1:
            piece(0, 1)
            return
        pieces = min(count, 8 * threads)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(piece, range(pieces), [pieces] * pieces))

    return run
