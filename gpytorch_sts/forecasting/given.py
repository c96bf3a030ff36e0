"""What ``forecast`` does with the user's kernel: fit it by maximum likelihood, from a diffuse start."""

import copy

import numpy as np
import torch
from gpytorch import kernels as stock
from gpytorch.means import ConstantMean

from ..kernels.composite import SumKernel, as_state_space
from ..kernels.level import LocalLevelKernel
from ..kernels.regression import RegressionKernel
from ..kernels.trend import LinearTrendKernel
from ..models.fitting.fit import fit
from ..models.structural import StructuralGP
from ..operators.errors import NoStateSpaceError
from .mixture import Mixture
from .problem import Problem
from .transforms import Transform


def _with_regressions(kernel: stock.Kernel, names: list[str]) -> stock.Kernel:
    """The kernel, plus a regression on each column that it does not read."""
    columns, read = list(range(1, len(names) + 1)), set()
    for module in (module for module in kernel.modules() if isinstance(module, stock.Kernel)):
        if module.active_dims is not None:
            read.update(module.active_dims.reshape(-1).tolist())
        elif isinstance(module, RegressionKernel):
            read.update(columns)
            if not module.timed:  # or else it would regress on the time too
                module.active_dims = torch.tensor(columns)
    added = [RegressionKernel(active_dims=[k], name=names[k - 1]) for k in columns if k not in read]
    return SumKernel(SumKernel(kernel, active_dims=None if read - {0} else [0]), *added)


def fitted(problem: Problem, kernel: stock.Kernel, transform: Transform) -> Mixture:
    if not isinstance(kernel, stock.Kernel):
        raise TypeError(f"kernel must be a kernel such as LocalLevelKernel(), not {kernel!r}.")
    if kernel.batch_shape:
        raise ValueError("kernel has a batch_shape, but forecast takes one series. Leave batch_shape out.")
    kernel = copy.deepcopy(kernel)
    kernel = _with_regressions(kernel, problem.regressors) if problem.regressors else kernel
    try:
        diffuse = bool(as_state_space(kernel))
    except NoStateSpaceError:
        diffuse = False
    has_level = any(isinstance(module, (LocalLevelKernel, LinearTrendKernel)) for module in kernel.modules())
    x, y = np.nan_to_num(problem.x), transform(problem.history.to_numpy())
    model = StructuralGP(x[: len(y)], y, kernel, mean=None if has_level else ConstantMean(), diffuse=diffuse)
    description = f"the given kernel, by maximum likelihood\n{fit(model).summary()}"
    return Mixture(model, np.ones(1), x, transform, description, np.ones(x.shape[1]))
