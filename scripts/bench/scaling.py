"""How the cost grows with N, and what compilation adds."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt

import gpytorch_sts as sts

from .measure import StockGP, costs, once, stepper
from .steps import data, structural_kernel

MODELS = {
    "local linear trend": (True, lambda: structural_kernel(0)),
    "12 states": (True, lambda: structural_kernel(5)),
    "12 states, irregular, 5 learned periods": (
        False,
        lambda: sts.LocalLinearTrendKernel() + sum(sts.CycleKernel(period=7.0 * k) for k in range(1, 6)),
    ),
    "stock Matérn": (False, lambda: gpytorch.kernels.MaternKernel(1.5)),
}

FIRST_FIT = """
import time, gpytorch_sts as sts
def fit():
    start = time.perf_counter()
    sts.fit(sts.StructuralGP(*sts.datasets.nile(), sts.LocalLevelKernel(), diffuse=True))
    return time.perf_counter() - start
with sts.settings.engine("scan"):  # torch too has things to load on first use
    fit()
print(fit() - fit())
"""


def growth(plot: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, (regular, kernel) in MODELS.items():
        sizes = [100, 300, 800, 2000, 4000] if name.startswith("stock") else [10**k for k in range(2, 8)]
        found = []
        for size in sizes:
            step = stepper(StockGP(*data(size, regular), kernel()))
            step()
            found += costs(step) if size < 10**7 else [once(step)[1]]
        cells = (
            f"N = {n:,}: {c.seconds * 1e3:,.1f} ms, {c.megabytes:,.0f} MB" for n, c in zip(sizes, found, strict=True)
        )
        print(f"| {name} | {' | '.join(list(cells)[-3:])} |", flush=True)
        axes.loglog(sizes, [cost.seconds for cost in found], "o-", label=name)
    axes.set(xlabel="points", ylabel="seconds for the loss and backward()")
    axes.grid(alpha=0.3)
    axes.legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)


def compilation() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for when in ("after installing", "in a later process"):
            added = subprocess.check_output(
                [sys.executable, "-c", FIRST_FIT], env={**os.environ, "NUMBA_CACHE_DIR": cache}
            )
            print(f"The first fit {when} takes {float(added):.2f} s more than the second.", flush=True)
