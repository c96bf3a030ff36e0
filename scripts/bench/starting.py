"""What a new process pays before its first result: imports, and compiling or loading the engine."""

import os
import statistics
import subprocess
import sys
import tempfile

_TIMED = "import time; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
_FIRST_FIT = (
    "import gpytorch_sts as sts; "
    "result = sts.fit(sts.StructuralGP(*sts.datasets.nile(), sts.LocalLevelKernel(), diffuse=True)); "
    "assert abs(result.log_likelihood + 633.46456) < 1e-4"
)


def _seconds(code: str, **environment: str) -> float:
    """In a new process."""
    return float(subprocess.check_output([sys.executable, "-c", _TIMED.format(code)], env=os.environ | environment))


def start_up() -> None:
    """With an empty cache, and then five times with a full one, in turns with importing GPyTorch alone."""
    with tempfile.TemporaryDirectory() as cache:
        first = _seconds(_FIRST_FIT, NUMBA_CACHE_DIR=cache)
        turns = [(_seconds(_FIRST_FIT, NUMBA_CACHE_DIR=cache), _seconds("import gpytorch")) for _ in range(5)]
    later, gpytorch = map(statistics.median, zip(*turns, strict=True))
    for when, seconds in (("after installing", first), ("in a later process", later)):
        times = f"{seconds:.2f} s | {gpytorch:.2f} s | {seconds - gpytorch:.2f} s more"
        print(f"| import, first model and first fit, {when} | `import gpytorch` | {times} |", flush=True)


MEASUREMENTS = {"start-up": start_up}
