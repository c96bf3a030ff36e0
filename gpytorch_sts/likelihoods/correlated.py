"""Gaussian noise that is correlated between outputs."""

from typing import Any

from gpytorch.constraints import Interval
from gpytorch.likelihoods import Likelihood, MultitaskGaussianLikelihood
from torch import Tensor

from ..foundation.arguments import whole_number
from ..foundation.saving import Saved
from ..kernels.outputs.covariances import Covariance, CovarianceForm, correlation_of, refuse_constraint
from ..kernels.outputs.starts import covariance_coordinate, sample_correlation
from ..kernels.parameters import Parameter, log_scale
from ..kernels.parametrized import Parametrized, as_batch_shape
from ..kernels.starts.coordinates import Coordinate
from ..kernels.starts.site import Site


class _NoiseCovariance(Covariance):
    def coordinate(self, site: Site) -> Coordinate:
        variances = site.scales.change[..., 0] / 2
        correlation = sample_correlation(site.scales, of_changes=True)
        has_correlations = site.module.rank > 0 and site.module.num_tasks > 1
        reports = ("noise_covariance", "noise_correlation") if has_correlations else ("noise_covariance",)
        return covariance_coordinate(site, variances, correlation, reports, is_noise=True)


class CorrelatedGaussianLikelihood(Parametrized, Saved, MultitaskGaussianLikelihood):
    r"""Gaussian noise with any covariance between the outputs of one input: the default of `MultitaskStructuralGP`.

    $$\mathbf y_n = \mathbf f(x_n) + \boldsymbol\varepsilon_n, \qquad
    \boldsymbol\varepsilon_n \sim \mathcal N(0, \Sigma)$$

    It is a `MultitaskGaussianLikelihood` that has no floor under its noise, and so suits outputs in any units.

    Args:
        num_tasks: The number of outputs, T.
        noise_covariance: $\Sigma$, `(*batch, T, T)`, or a vector of variances. It may be singular. It is the identity
            by default, and is learned unless it is zero or `fix("noise_covariance")` is called.
        rank: The highest rank that $\Sigma$ may have. With 0 it is diagonal, which has T parameters and not T(T + 1)/2.
        batch_shape: Gives each series of a batch its own $\Sigma$.
        **kwargs: `noise_covariance_prior`, of matrices or of the variances.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        t = torch.arange(200.0)
        y = torch.randn(200, 1).cumsum(0) + torch.randn(200, 3) * torch.tensor([0.1, 1.0, 3.0])
        likelihood = sts.CorrelatedGaussianLikelihood(3, rank=0)
        kernel = sts.SharedKernel(sts.LocalLevelKernel(), 3).fix("loadings")
        sts.fit(sts.MultitaskStructuralGP(t, y, kernel, likelihood=likelihood, diffuse=True))
        print(likelihood.noise_covariance.diagonal().sqrt())
        ```
    """

    noise_covariance = _NoiseCovariance()
    has_global_noise = False
    has_task_noise = True

    def __init__(
        self,
        num_tasks: int,
        *,
        noise_covariance: Any = None,
        rank: int | None = None,
        batch_shape: Any = None,
        **kwargs: Any,
    ) -> None:
        Likelihood.__init__(self)  # the base class would register parameters of its own
        refuse_constraint(kwargs, "noise_covariance")
        self.num_tasks = whole_number(num_tasks, "num_tasks", 1)
        self.rank = CovarianceForm.checked(self.num_tasks, rank).rank
        self.batch_shape = as_batch_shape(batch_shape)
        self.register_declared({"noise_covariance": noise_covariance, **kwargs})

    @property
    def noise_correlation(self) -> Tensor:
        r"""The correlations of $\Sigma$, `(*batch, T, T)`. They are NaN for an output without noise."""
        return correlation_of(self.noise_covariance)

    @property
    def covariance_form(self) -> CovarianceForm:
        return CovarianceForm(self.num_tasks, self.rank)

    def _length(self, parameter: Parameter) -> int:
        return self.covariance_form.length

    def __getattr__(self, name: str) -> Any:
        if name in ("noise", "raw_noise", "raw_noise_constraint"):  # what reading or setting GPyTorch's noise asks for
            raise AttributeError(
                f"CorrelatedGaussianLikelihood has no {name}. Read or set noise_covariance, which takes a matrix, a "
                "variance for each output, or one for all."
            )
        return super().__getattr__(name)

    # GPyTorch's names, through which the base class reads the noise, and a user may set it

    @property
    def task_noise_covar_factor(self) -> Tensor:
        return self.covariance_form.root(self.raw_noise_covariance)

    @property
    def raw_task_noises(self) -> Tensor:
        return self.raw_noise_covariance

    @property
    def raw_task_noises_constraint(self) -> Interval:
        return log_scale()

    @property
    def task_noise_covar(self) -> Tensor:
        return self.noise_covariance

    @task_noise_covar.setter
    def task_noise_covar(self, value: Any) -> None:
        self.noise_covariance = value

    @property
    def task_noises(self) -> Tensor:
        return self.noise_covariance.diagonal(dim1=-2, dim2=-1)

    @task_noises.setter
    def task_noises(self, value: Any) -> None:
        self.noise_covariance = value
