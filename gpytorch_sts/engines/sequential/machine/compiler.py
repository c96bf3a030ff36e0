"""How this package calls numba.

Compiled code allocates nothing. It can then go without reference counting, which would dominate a small step and a
good part of the compilation.
"""

import gc
import hashlib
import types
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from .views import holds_lanes, views

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def source_digest(folder: Path) -> str:
    """A short name for the contents of all Python files under ``folder``."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_VERSION = source_digest(Path(__file__).parents[1])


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


def by_layout(for_one_series: Any, for_eight_series: Any) -> Any:
    """An inlined function that is one of these two, by the layout of its first argument."""

    def function(*args: Any) -> None:
        raise TypeError("Only compiled code can call this function.")

    options = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}

    @overload(function, jit_options=options, strict=False)
    def choose(*args: Any) -> Any:
        return for_eight_series if holds_lanes(args[0]) else for_one_series

    return function


def _each_group(first: int, stop: int, step: int, work: Any, arguments: Any) -> None:
    for group in range(first, stop, step):
        body(group, views(work), *views(arguments))  # type: ignore[name-defined]  # noqa: F821


class Loop:
    """``function(group, work, *arguments)``, compiled on first use and run for each group of series.

    The function receives views in place of arrays. It is called with the number of groups, one ``work`` for each
    thread to use, and the arguments. Threads end with the call, so a forked process inherits none.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        names = {"__name__": __name__, "body": inlined(function), "views": views}
        entry = types.FunctionType(_each_group.__code__, names)
        # numba names its cache after the function, and would notice a change to this one file only.
        entry.__qualname__ = f"{function.__name__}_{_VERSION}"
        try:
            self._compiled = numba.njit(cache=True, **_OPTIONS)(entry)
        except RuntimeError:  # neither the package's folder nor the user's cache can be written to
            self._compiled = numba.njit(**_OPTIONS)(entry)

    def __call__(self, groups: int, works: Sequence[Any], *arguments: Any) -> None:
        def share_of(thread: int) -> None:
            self._compiled(thread, groups, len(works), works[thread], arguments)

        collects = gc.isenabled()
        gc.disable()  # in a compilation, the compiler's many objects would set off sweeps over all of torch's
        try:
            if len(works) == 1:
                share_of(0)
                return
            with ThreadPoolExecutor(len(works)) as pool:
                list(pool.map(share_of, range(len(works))))
        finally:
            if collects:
                gc.enable()
