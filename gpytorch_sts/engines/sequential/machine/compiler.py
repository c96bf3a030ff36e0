"""How this package calls numba.

Compiled code allocates nothing. It can then go without reference counting, which would dominate a small step and a
good part of the compilation.
"""

import contextlib
import functools
import gc
import hashlib
import types
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from .arguments import Arguments, Scratch, receive, type_of
from .views import holds_lanes

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def source_digest(folder: Path) -> str:
    """A short name for the contents of all Python files under ``folder``."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


_VERSION = source_digest(Path(__file__).parents[1])


class _Unfinished(JITCodeLibrary):
    """The code of a function that only compiled code calls.

    numba would optimise it and turn it into machine code, and then do both again in each caller, and each caller of
    those. Here that is left to the outermost one.
    """

    unrolled = False

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not (function.is_declaration or self.unrolled):
                function.attributes.add("optsize")  # or LLVM unrolls every loop, which doubles the time to compile
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@functools.cache
def _compile(function: Any, argument_types: tuple[Any, ...], inline: bool, unrolled: bool) -> Any:
    flags = Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.boundscheck = bool(numba.config.BOUNDSCHECK)
    flags.forceinline = inline
    target = cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__qualname__)
    library.unrolled = unrolled
    return compile_extra(cpu_target.typing_context, target, function, argument_types, None, flags, {}, library)


def _callable(choose: Callable[..., Any], inline: bool, unrolled: bool = False) -> Any:
    """A function for compiled code to call. ``choose`` gives the Python function for the types of the arguments."""

    def function(*args: Any) -> None:
        raise TypeError("Only compiled code can call this function.")

    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: Any, keywords: Any) -> Any:
            argument_types = tuple(map(numba.types.unliteral, args))  # or each constant would be compiled for
            return _compile(choose(*argument_types), argument_types, inline, unrolled).signature

    infer_global(function, numba.types.Function(Typing))

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        compiled = _compile(choose(*signature.args), signature.args, inline, unrolled)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, args)

    return function


def helper(function: Any) -> Any:
    """Lets compiled code call this function."""
    return _callable(lambda *_: function, inline=False)


def inlined(function: Any) -> Any:
    """As ``helper``, for a function so small that a call would cost as much."""
    return _callable(lambda *_: function, inline=True)


def vectorised(function: Any) -> Any:
    """As ``helper``, for plain loops over a whole segment, which LLVM should turn into SIMD code by itself."""
    return _callable(lambda *_: function, inline=False, unrolled=True)


def by_layout(for_one_series: Any, for_eight_series: Any) -> Any:
    """A helper that is one of these two functions, by the layout of its first argument."""
    return _callable(lambda view, *_: for_eight_series if holds_lanes(view) else for_one_series, inline=False)


def _each_group(first: int, stop: int, step: int, arguments: Any) -> None:
    received = receive(arguments)
    for group in range(first, stop, step):
        body(group, *received)  # type: ignore[name-defined]  # noqa: F821


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that numba would need to compile, which takes half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class Loop:
    """``function(group, work, *arguments)``, compiled on first use and run for each group of series.

    The function receives views in place of arrays. It is called with the number of groups, one ``work`` for each
    thread to use, and the arguments. The threads take the groups in turn. They end with the call, so a forked
    process inherits none.

    The type of ``work`` tells the layout. For one layout, each argument must always have the same dtype and number of
    dimensions, and be contiguous. That is checked in the first call, and in all when numba's bounds checks are on.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        names = {"__name__": __name__, "body": helper(function), "receive": receive}
        entry = types.FunctionType(_each_group.__code__, names)
        # numba names its cache after the function, and would notice a change to this one file only.
        entry.__qualname__ = f"{function.__name__}_{_VERSION}"
        self._types: dict[Any, Any] = {}
        self._compiled = numba.njit(**_OPTIONS)(entry)
        with contextlib.suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written to
            self._compiled._cache = _QuickCache(entry)

    def __call__(self, groups: int, works: Sequence[Scratch], *arguments: Any) -> None:
        kind = self._types.get(works[0]._numba_type_) or self._prepare(works[0], arguments)
        if numba.config.BOUNDSCHECK and kind != type_of((works[0], *arguments)):
            raise TypeError("The arguments of a loop must have the same types in every call.")

        def run(thread: int) -> None:
            self._compiled(thread, groups, len(works), Arguments((works[thread], *arguments), kind))

        if len(works) == 1:
            run(0)
            return
        with ThreadPoolExecutor(len(works) - 1) as pool:
            others = pool.map(run, range(1, len(works)))
            run(0)
            list(others)

    def _prepare(self, work: Scratch, arguments: tuple[Any, ...]) -> Any:
        """Compile or load the code for a layout, and return the type of its arguments."""
        kind = type_of((work, *arguments))
        collects = gc.isenabled()
        try:
            if collects:
                gc.disable()  # the compiler's many objects would set off sweeps over all of torch's
            self._compiled(0, 0, 1, Arguments((work, *arguments), kind))
        finally:
            if collects:
                gc.enable()
        self._types[work._numba_type_] = kind
        return kind
