"""A copy of one component for each output, with shocks that are correlated between them."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...foundation.arguments import as_float64, whole_number
from ...foundation.tensors import all_finite, broadcast
from ...operators.multitask import EVERY_OUTPUT
from ...operators.trees import columns_of, quiet_covariance
from ...processes.mixing import Mixing
from ..parameters import Parameter
from ..parametrized import as_batch_shape
from ..starts.coordinates import Coordinate
from ..starts.scales import Scales, positive_or
from ..starts.site import Site
from .amplitudes import amplitudes_of, are_learned
from .base import OutputKernel
from .covariances import Covariance, CovarianceForm, correlation_of, refuse_constraint
from .starts import covariance_coordinate, sample_correlation


class _BetweenCopies(Covariance):
    """It may come from a kernel on the locations, and not from a raw value."""

    def get(self, module: Any) -> Tensor:
        if module.locations is None:
            return super().get(module)
        return module.at_locations().to(module.dtype)

    def coordinate(self, site: Site) -> Coordinate:
        kernel = site.module
        scales = site.scales.outputs(kernel.tasks)
        variances = kernel.usual_sizes(scales, site.regressor_power)
        correlation = sample_correlation(scales, of_changes=True)
        holds_first = (kernel.sizes()[..., :1] > 0).to(site.raw.device) & kernel.holds_first_size
        reports = ("covariance", "correlation") if kernel.rank and len(kernel.tasks) > 1 else ("covariance",)
        return covariance_coordinate(site, variances, correlation, reports, holds_first)


class CorrelatedKernel(OutputKernel):
    r"""A copy of a kernel's state for each output, with shocks that are correlated between the outputs.

    $$\operatorname{cov}\big(f_i(s), f_j(t)\big) = B_{ij}\, k(s, t)$$

    These are Harvey's seemingly unrelated time series equations. $B$ may be singular, which gives common trends. With
    a diffuse start, each copy has a flat prior of its own, whatever $B$ is.

    If the kernel's variance is learned too, only the product matters. So `fit` keeps that variance as it is, which by
    default is 1, and $B$ is the covariance of the shocks. Of a kernel with several variances, such as a local linear
    trend, `fit` learns them all and keeps $B_{00}$.

    Args:
        kernel: Any kernel that `as_state_space` takes. It becomes `base_kernel`.
        num_tasks: The number of outputs, T.
        covariance: $B$, `(*batch, R, R)` for R copies, or a vector of their variances. It is the identity by default,
            and is learned unless it is zero or `fix("covariance")` is called. It may also be any GPyTorch kernel, which
            becomes `covariance_kernel` and gives $B$ at the `locations`: a separable model of space and time.
        rank: The highest rank that $B$ may have. With 0 it is diagonal, so that the copies are independent.
        tasks: The outputs that get a copy, counted from 0. By default all do.
        locations: `(R,)` or `(R, D)`: where each copy is, if `covariance` is a kernel.
        **kwargs: `covariance_prior`, `batch_shape`, `active_dims` and `name`, as for any kernel.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        t = torch.arange(200.0)
        shocks = torch.randn(200, 2) @ torch.tensor([[1.0, 0.8], [0.0, 0.6]])
        y = shocks.cumsum(0) + torch.randn(200, 2)
        kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(), num_tasks=2)
        sts.fit(sts.MultitaskStructuralGP(t, y, kernel, diffuse=True))
        print(kernel.correlation)
        ```
    """

    covariance = _BetweenCopies()
    saved = ("locations",)
    _settable = ("locations",)

    def __init__(
        self,
        kernel: Kernel,
        num_tasks: int,
        *,
        covariance: Any = None,
        rank: int | None = None,
        tasks: Any = None,
        locations: Any = None,
        **kwargs: Any,
    ) -> None:
        refuse_constraint(kwargs, "covariance")
        self.tasks = _as_tasks(tasks, whole_number(num_tasks, "num_tasks", 1))
        self.rank = CovarianceForm.checked(len(self.tasks), rank).rank
        is_spatial = isinstance(covariance, Kernel)
        if is_spatial != (locations is not None) or (is_spatial and rank is not None):
            raise ValueError(
                "A kernel as covariance needs locations, with a row for each output, and takes no rank. Any other "
                "covariance takes no locations."
            )
        self.locations = locations
        if not is_spatial:
            super().__init__(kernel, num_tasks, covariance=covariance, **kwargs)
            return
        batch = broadcast(as_batch_shape(kwargs.pop("batch_shape", None)), covariance.batch_shape)
        super().__init__(kernel, num_tasks, batch_shape=batch, **kwargs)
        self.covariance_kernel = covariance

    @property
    def correlation(self) -> Tensor:
        """The correlations of $B$, `(*batch, R, R)`. They are NaN for a copy without variance."""
        return correlation_of(self.covariance)

    @property
    def covariance_form(self) -> CovarianceForm:
        return CovarianceForm(len(self.tasks), self.rank)

    def _length(self, parameter: Parameter) -> int | None:
        return self.covariance_form.length if self.locations is None else None

    def at_locations(self) -> Tensor:
        # The covariance kernel's matrix. It is in float64, in which a smooth kernel's stays semi-definite.
        assert self.locations is not None
        columns = columns_of(self.covariance_kernel, tuple(range(self.locations.shape[-1])))
        points = self.locations[:, columns].to(self.device)
        return quiet_covariance(self.covariance_kernel, points, points, {}).dense()

    def mixing(self) -> Mixing:
        if self.locations is not None:
            mixing = Mixing.correlated(EVERY_OUTPUT, self.at_locations())
        elif self.rank == 0:
            mixing = Mixing.independent(EVERY_OUTPUT, self.raw_covariance.double().exp())
        else:
            mixing = Mixing.correlated(EVERY_OUTPUT, self.covariance_form.matrix(self.raw_covariance.double()))
        return mixing.among(self.num_tasks, self.tasks)

    def _checked(self, name: str, value: Any) -> Tensor | None:
        return None if value is None else _as_locations(value, len(self.tasks))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.locations = state_dict.get(f"{prefix}locations", self.locations)
        super()._load_from_state_dict(state_dict, prefix, *args)

    # For ``fit``

    def fit_holds(self) -> list[Tensor]:
        if self.locations is None:
            return super().fit_holds()
        in_space = amplitudes_of(self.covariance_kernel)
        has_size_twice = are_learned(in_space) and are_learned(amplitudes_of(self.base_kernel))
        return [in_space[0].raw] if has_size_twice and len(in_space) == 1 and in_space[0].is_one_number else []

    def fit_scales(self, scales: Scales, part: torch.nn.Module) -> Scales:
        if self.locations is None or part is not self.covariance_kernel:
            return super().fit_scales(scales, part)
        # The times are stretched, so that the rule for a lengthscale starts it at the usual distance between locations.
        scales = scales.outputs(self.tasks)
        distance = positive_or(torch.pdist(self.locations).nanmedian(), 1.0)
        values = scales.standardized.values * self.usual_sizes(scales).sqrt()[..., None]
        return Scales(scales.times * distance / scales.memory, values, several_outputs=True)


def _as_tasks(tasks: Any, num_tasks: int) -> tuple[int, ...]:
    if tasks is None:
        return tuple(range(num_tasks))
    numbers = as_float64(list(tasks) if isinstance(tasks, range | set) else tasks, "tasks").flatten().tolist()
    if not numbers or len(set(numbers)) < len(numbers) or not set(numbers) <= set(range(num_tasks)):
        raise ValueError(f"tasks must be one or more different outputs from 0 to {num_tasks - 1}, not {tasks!r}.")
    return tuple(map(int, numbers))


def _as_locations(locations: Any, copies: int) -> Tensor:
    """``(R, D)``. They are no buffer, which a cast to float32 would round."""
    points = as_float64(locations, "locations").cpu()
    if points.dim() not in (1, 2) or len(points) != copies or not all_finite(points):
        raise ValueError(
            f"locations has the shape {tuple(points.shape)}, but it needs a row of finite coordinates for each "
            f"of the {copies} outputs."
        )
    return points.reshape(copies, -1)
