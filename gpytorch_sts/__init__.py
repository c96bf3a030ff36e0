"""GPyTorch kernels for structural time-series models, with exact training and prediction in O(N)."""

from typing import TYPE_CHECKING, Any

from . import datasets, forecasting, migrations, settings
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
from .kernels.outputs.correlated import CorrelatedKernel
from .kernels.outputs.shared import SharedKernel
from .kernels.parameters import Parameter, Variance
from .kernels.regression import DynamicRegressionKernel, RegressionKernel
from .kernels.seasonal import SeasonalKernel
from .kernels.trend import DampedTrendKernel, LinearTrendKernel, LocalLinearTrendKernel, SmoothTrendKernel
from .likelihoods.binomial import BinomialLikelihood
from .likelihoods.correlated import CorrelatedGaussianLikelihood
from .likelihoods.gamma import GammaLikelihood
from .likelihoods.negative_binomial import NegativeBinomialLikelihood
from .likelihoods.poisson import PoissonLikelihood
from .models.fitting.fit import fit
from .models.fitting.result import FitResult
from .models.latent.model import LatentGP
from .models.losses import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from .models.means import InitialStateMean
from .models.multitask.model import MultitaskStructuralGP
from .models.structural import StructuralGP
from .operators import hooks

hooks.install()
migrations.install()

if TYPE_CHECKING:
    from .forecasting.many import forecast_many
    from .forecasting.result import Forecast
    from .forecasting.single import backtest, forecast
else:

    def __getattr__(name: str) -> Any:
        """The forecasting layer is imported on first use."""
        if name not in forecasting.MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return forecasting.load(name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "ARMAKernel",
    "BinomialLikelihood",
    "Block",
    "CARMAKernel",
    "CorrelatedGaussianLikelihood",
    "CorrelatedKernel",
    "CycleKernel",
    "DampedCosineKernel",
    "DampedTrendKernel",
    "DummySeasonalKernel",
    "DynamicRegressionKernel",
    "ExactMarginalLogLikelihood",
    "ExponentialKernel",
    "FitResult",
    "Forecast",
    "GammaLikelihood",
    "InitialStateMean",
    "LatentGP",
    "LeaveOneOutPseudoLikelihood",
    "LinearTrendKernel",
    "LocalLevelKernel",
    "LocalLinearTrendKernel",
    "MultitaskStructuralGP",
    "NegativeBinomialLikelihood",
    "Parameter",
    "PoissonLikelihood",
    "RegressionKernel",
    "SeasonalKernel",
    "SharedKernel",
    "SmoothTrendKernel",
    "StateSpaceKernel",
    "StructuralGP",
    "Variance",
    "as_state_space",
    "backtest",
    "datasets",
    "fit",
    "forecast",
    "forecast_many",
    "settings",
]
