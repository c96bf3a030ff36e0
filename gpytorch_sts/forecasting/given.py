"""What ``forecast`` does with the user's kernel: fit it by maximum likelihood, from a diffuse start."""

import copy
from typing import Any

import numpy as np
from gpytorch import kernels as stock
from gpytorch.means import ConstantMean

from ..kernels.composite import SumKernel, as_state_space
from ..kernels.level import LocalLevelKernel
from ..kernels.regression import RegressionKernel
from ..kernels.stock import NoStateSpaceError
from ..kernels.trend import LinearTrendKernel
from ..models.fitting.fit import fit
from ..models.structural import StructuralGP
from .mixture import Mixture
from .problem import Problem
from .transforms import Transform


def _reads_regressors(module: Any) -> bool:
    active = getattr(module, "active_dims", None)
    return isinstance(module, RegressionKernel) or (active is not None and bool((active > 0).any()))


def fitted(problem: Problem, kernel: stock.Kernel, transform: Transform) -> Mixture:
    if not isinstance(kernel, stock.Kernel):
        raise TypeError(f"kernel must be a kernel such as LocalLevelKernel(), not {kernel!r}.")
    if kernel.batch_shape:
        raise ValueError("kernel has a batch_shape, but forecast takes one series. Leave batch_shape out.")
    kernel = copy.deepcopy(kernel)
    if problem.regressors and not any(map(_reads_regressors, kernel.modules())):
        regressions = (RegressionKernel(active_dims=[k], name=name) for k, name in enumerate(problem.regressors, 1))
        kernel = SumKernel(SumKernel(kernel, active_dims=[0]), *regressions)
    try:
        diffuse = bool(as_state_space(kernel))
    except NoStateSpaceError:
        diffuse = False
    has_level = any(isinstance(module, (LocalLevelKernel, LinearTrendKernel)) for module in kernel.modules())
    x, y = np.nan_to_num(problem.x), transform(problem.history.to_numpy())
    model = StructuralGP(x[: len(y)], y, kernel, mean=None if has_level else ConstantMean(), diffuse=diffuse)
    description = f"the given kernel, by maximum likelihood\n{fit(model).summary()}"
    return Mixture(model, np.ones(1), x, transform, description, np.ones(x.shape[1]))
