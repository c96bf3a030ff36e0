"""How the cost of a training step grows with N."""

from itertools import pairwise
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt

import gpytorch_sts as sts

from .measure import Cost, StockGP, costs, stepper
from .steps import data, structural_kernel

DECADES = [10**k for k in range(2, 8)]


def _cycles() -> sts.StateSpaceKernel:
    return sts.LocalLinearTrendKernel() + sum(sts.CycleKernel(period=7.0 * k) for k in range(1, 6))


# For each: whether the times are regular, the kernel, and the numbers of points.
MODELS = {
    "2 states": (True, lambda: structural_kernel(0), DECADES),
    "12 states": (True, lambda: structural_kernel(5), DECADES),
    "12 states, irregular, 5 learned periods": (False, _cycles, DECADES),
    "stock Matérn": (False, lambda: gpytorch.kernels.MaternKernel(1.5), [100, 300, 800, 2000]),
}


def _cost(count: int, regular: bool, kernel: gpytorch.kernels.Kernel) -> Cost:
    step = stepper(StockGP(*data(count, regular), kernel))
    step()
    return costs(step, seconds=0.3)[0]


def growth(plot: Path) -> None:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    print("| a training step | N = 10⁵ | N = 10⁶ | N = 10⁷ | growth in each decade |")
    for name, (regular, kernel, counts) in MODELS.items():
        measured = [_cost(count, regular, kernel()) for count in counts]
        axes.loglog(counts, [cost.seconds for cost in measured], "o-", label=name)
        if counts is DECADES:
            factors = [f"{larger.seconds / smaller.seconds:.1f}×" for smaller, larger in pairwise(measured[-3:])]
            print(f"| {name} | {' | '.join(map(str, measured[-3:]))} | {', '.join(factors)} |", flush=True)
    axes.set(xlabel="points", ylabel="seconds for the loss and backward()")
    axes.grid(alpha=0.3)
    axes.legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)


MEASUREMENTS = {"growth": growth}
