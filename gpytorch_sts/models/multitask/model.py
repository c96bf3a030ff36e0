"""An exact GP for several structural time series that move together."""

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.means import Mean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...foundation.arguments import as_tensor, require_broadcast
from ...foundation.tensors import any_true
from ...kernels.outputs.base import num_tasks_of, says_nothing_of_outputs
from ...likelihoods.correlated import CorrelatedGaussianLikelihood
from ...operators.distributions import ExactMultitaskNormal
from ...operators.multitask import with_output_rows
from ...processes.conditional import Conditional
from ...processes.correlated import CorrelatedObservations
from ...processes.process import Process
from ...processes.residuals import LeftOut
from ...processes.volume import flat_volume
from ..diagnostics import Diagnostics
from ..inputs import Expected
from ..structural import StructuralGP
from .diagnostics import diagnose_outputs
from .inputs import as_mean, as_panel, mean_for_outputs
from .source import MultitaskSource, noise_between_outputs


class MultitaskStructuralGP(StructuralGP):
    r"""Several series with shared and correlated components, any of which may be missing at any time.

    $$\mathbf y_n = \mathbf m(x_n) + \mathbf f(x_n) + \boldsymbol\varepsilon_n, \qquad
    \boldsymbol\varepsilon_n \sim \mathcal{N}(0, \Sigma)$$

    It has the methods of `StructuralGP`, in which whatever has a value for each observation gains a last dimension for
    the T outputs. So `predict`, `decompose` and `leave_one_out` give `MultitaskMultivariateNormal`s over
    `(*batch, M, T)`, `append` takes `y (*batch, K, T)`, and `diagnostics` tests each output. In `states`, a name such
    as `"trend.slope[1]"` is that of output 1's own copy.

    Args:
        train_x: Times `(N,)` or `(*batch, N)`, or inputs `(*batch, N, D)` with the time in the first column. If the
            outputs have different times, give all of them.
        train_y: The observations `(*batch, N, T)`, NaN wherever an output is missing.
        kernel: A `CorrelatedKernel`, a `SharedKernel`, or a sum of them.
        likelihood: A `CorrelatedGaussianLikelihood`, or GPyTorch's `MultitaskGaussianLikelihood`. By default the whole
            of $\Sigma$ is learned, as `likelihood.noise_covariance`.
        mean: A `MultitaskMean`, or a GPyTorch mean of which each output gets a copy. By default it is zero.
        diffuse: Whether the initial states of trends, undamped cycles, seasons and regressions have an exactly flat
            prior, each output's copy on its own.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        t = torch.arange(100.0)
        y = torch.randn(100, 1).cumsum(0) + 0.3 * torch.randn(100, 2)
        y[40:60, 1] = torch.nan
        kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(), num_tasks=2)
        model = sts.MultitaskStructuralGP(t, y, kernel, diffuse=True)
        sts.fit(model)
        print(model.predict(t[40:60]).mean[:, 1])  # the gap, filled by the other series
        ```
    """

    _row_dim = -2
    _source_class = MultitaskSource

    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        kernel: Kernel,
        *,
        likelihood: Any = None,
        mean: Mean | None = None,
        diffuse: bool = False,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel such as CorrelatedKernel(LocalLevelKernel(), 2), not {kernel!r}.")
        num_tasks = num_tasks_of(kernel)
        if num_tasks is None:
            raise says_nothing_of_outputs(kernel)
        self.num_tasks = num_tasks
        with torch.inference_mode(False):  # the model may be trained later, outside that mode
            x, y = self._as_data(train_x, train_y, ("train_x", "train_y"), Expected.by_kernel(kernel))
            if likelihood is None:
                likelihood = CorrelatedGaussianLikelihood(num_tasks, batch_shape=kernel.batch_shape)
            mean = mean_for_outputs(as_mean(mean, y), x, num_tasks)
        _check_likelihood(likelihood, num_tasks)
        batches = {"train_x": x.shape[:-2], "train_y": y.shape[:-2], "kernel": kernel.batch_shape}
        require_broadcast({**batches, "likelihood": noise_between_outputs(likelihood).shape[:-2]})
        super().__init__(x, y, kernel, likelihood=likelihood, mean=mean, diffuse=diffuse)

    def fit_adjustment(self) -> Tensor | None:
        # What ``fit`` adds to the log-likelihood, so that loadings on flat states cannot raise it without bound.
        described = self._process_and_source() if self.diffuse else None
        if described is None:
            return None
        process, source = described
        rows = source.since(0)
        rows = rows.plain if isinstance(rows, CorrelatedObservations) else rows
        y = self._history.whole().y.detach().double()
        spreads = (y - y.nanmean(-2, keepdim=True)).square().nanmean(-2, keepdim=True)
        units = torch.where(spreads > 0, spreads, 1.0).expand_as(y).flatten(-2)
        return flat_volume(process, rows._replace(mean=units.new_zeros(1), noise=units))

    def _as_data(self, x: Any, y: Any, names: tuple[str, str], expected: Expected) -> tuple[Tensor, Tensor]:
        return as_panel(x, y, names, expected, self.num_tasks)

    def _plain_process(self) -> Process | None:
        process = super()._plain_process()
        no_inputs = self._history.first.x[..., :0, :]
        return None if process is None else with_output_rows(process, no_inputs, no_inputs)[0]

    def _normal(self, mean: Tensor, covariance: Any) -> MultitaskMultivariateNormal:
        return ExactMultitaskNormal(mean.unflatten(-1, (-1, self.num_tasks)), covariance)

    def _plus_noise(self, signal: MultivariateNormal, variances: Any, x: Tensor) -> MultivariateNormal:
        noise = as_tensor(variances, "observation_noise").to(signal.loc)
        shape = (x.shape[-2], self.num_tasks)
        fits = all(size in (1, wanted) for size, wanted in zip(noise.shape[::-1], shape[::-1], strict=False))
        if not fits or any_true(~((noise >= 0) & noise.isfinite())):
            raise ValueError(f"observation_noise must be finite variances, zero or more, that broadcast to {shape}.")
        diagonal = DiagLinearOperator(noise.expand(*noise.shape[:-2], *shape).flatten(-2))
        return self._normal(signal.loc, signal.lazy_covariance_matrix + diagonal)

    def _once_an_input(self, conditional: Conditional) -> Conditional:
        """The outputs of one input see the same states."""
        return conditional._replace(x=conditional.x[..., :: self.num_tasks, :])

    def _left_out(self) -> LeftOut:
        described = self._process_and_source()
        if described is not None:
            process, source = described
            observations = source.since(0)
            if isinstance(observations, CorrelatedObservations):
                return observations.leave_one_out(process)
        return super()._left_out()

    @torch.no_grad()
    def _diagnose(self, lags: int | None) -> Diagnostics:
        return diagnose_outputs(self._require_observed_process(), self._left_out(), self.num_tasks, lags)


def _check_likelihood(likelihood: Any, num_tasks: int) -> None:
    if not isinstance(likelihood, MultitaskGaussianLikelihood):
        raise TypeError(
            f"likelihood must be a CorrelatedGaussianLikelihood or a MultitaskGaussianLikelihood, not "
            f"{type(likelihood).__name__}. For counts and other observations that are not Gaussian, use LatentGP."
        )
    if likelihood.num_tasks != num_tasks:
        raise ValueError(
            f"The likelihood has num_tasks={likelihood.num_tasks} and the kernel has {num_tasks}. Give both the same."
        )
