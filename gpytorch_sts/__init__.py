"""GPyTorch kernels for structural time-series models, with exact training and prediction in O(N)."""

from . import datasets, settings
from .engines.system import Block
from .kernels.arma import ARMAKernel
from .kernels.base import StateSpaceKernel
from .kernels.carma import CARMAKernel
from .kernels.composite import as_state_space
from .kernels.cycle import CycleKernel
from .kernels.damped_cosine import DampedCosineKernel
from .kernels.dummy_seasonal import DummySeasonalKernel
from .kernels.exponential import ExponentialKernel
from .kernels.level import LocalLevelKernel
from .kernels.parameters import Parameter, Variance
from .kernels.regression import DynamicRegressionKernel, RegressionKernel
from .kernels.seasonal import SeasonalKernel
from .kernels.trend import DampedTrendKernel, LinearTrendKernel, LocalLinearTrendKernel, SmoothTrendKernel
from .models.fitting.fit import fit
from .models.fitting.result import FitResult
from .models.losses import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from .models.means import InitialStateMean
from .models.structural import StructuralGP

__all__ = [
    "ARMAKernel",
    "Block",
    "CARMAKernel",
    "CycleKernel",
    "DampedCosineKernel",
    "DampedTrendKernel",
    "DummySeasonalKernel",
    "DynamicRegressionKernel",
    "ExactMarginalLogLikelihood",
    "ExponentialKernel",
    "FitResult",
    "InitialStateMean",
    "LeaveOneOutPseudoLikelihood",
    "LinearTrendKernel",
    "LocalLevelKernel",
    "LocalLinearTrendKernel",
    "Parameter",
    "RegressionKernel",
    "SeasonalKernel",
    "SmoothTrendKernel",
    "StateSpaceKernel",
    "StructuralGP",
    "Variance",
    "as_state_space",
    "datasets",
    "fit",
    "settings",
]
