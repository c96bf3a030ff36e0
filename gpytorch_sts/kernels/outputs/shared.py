"""One component that several outputs see."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...foundation.tensors import eigh
from ...operators.multitask import EVERY_OUTPUT
from ...processes.mixing import Mixing
from ..constraints import Free
from ..parameters import Parameter, as_values
from ..starts import rules
from ..starts.coordinates import Coordinate
from ..starts.site import Site
from .base import OutputKernel, first_nonzero
from .starts import sample_correlation

_SCATTER = 0.5
"""Of a loading in a random start, as a share of one that would explain its whole output."""
_WEAKEST_FIRST = 0.3
"""The least share of the strongest loading that one starts from if it is held, and the others are measured by it."""


class Loadings(Parameter):
    """A number of either sign for each output."""

    vector = True
    requirement = "finite"
    constraint_class = Free

    def default_raw(self, module: Any) -> Tensor:
        ones = torch.ones_like(getattr(module, self.raw_name), dtype=torch.float64)
        return self.to_raw(module, ones).nan_to_num(0.0, 0.0, 0.0)

    def shaped(self, module: Any, value: Any) -> Tensor:
        given = torch.atleast_1d(as_values(value, self.name))
        if given.shape[-1] != module.num_tasks:
            raise ValueError(
                f"{self.name} has {given.shape[-1]} values, but num_tasks={module.num_tasks}. Give one for each "
                "output. For several factors, add a SharedKernel for each."
            )
        return super().shaped(module, value)

    def coordinate(self, site: Site) -> Coordinate:
        """Each factor of a model starts from a principal component of its own."""
        kernel = site.module
        if not self.is_standard(kernel):
            return rules.unknown(site)
        present = site.raw.cpu()
        shares = _principal_component(site)
        unit = kernel.usual_sizes(site.scales, site.regressor_power).sqrt()
        is_held = (present == 0) & present.any(-1, keepdim=True)
        usual = (shares * unit).masked_fill(is_held, 0.0)
        if kernel.holds_first_size:
            is_first = first_nonzero(present)
            share = (shares * is_first).sum(-1, keepdim=True)
            strength = torch.maximum(share.abs(), _WEAKEST_FIRST * shares.abs().amax(-1, keepdim=True))
            signs = torch.where(share * (present * is_first).sum(-1, keepdim=True) < 0, -1.0, 1.0)
            usual = torch.where(is_first, present, usual * signs / strength)
            unit = unit / strength
            is_held = is_held | is_first
        held = is_held.to(site.raw.device)
        return Coordinate(usual=site.shaped(usual), unit=site.shaped(unit), scatter=_SCATTER, vector=True, held=held)


def _principal_component(site: Site) -> Tensor:
    """``(*batch, T)``: the correlation of each output with the model's next principal component."""
    hides_behind_a_level = site.level_wanders and site.module.is_stationary
    eigenvalues, eigenvectors = eigh(sample_correlation(site.scales, of_changes=hides_behind_a_level))
    place = -1 - site.next_factor() % eigenvalues.shape[-1]
    component = eigenvectors[..., place] * eigenvalues[..., place, None].clamp_min(_WEAKEST_FIRST**2).sqrt()
    return component * torch.where(component[..., :1] < 0, -1.0, 1.0)


class SharedKernel(OutputKernel):
    r"""One copy of a kernel's state, which each output sees times its loading: a common trend, or a dynamic factor.

    $$f_i(t) = \lambda_i\, g(t), \qquad \operatorname{cov}\big(f_i(s), f_j(t)\big) = \lambda_i \lambda_j\, k(s, t)$$

    For several factors, add one of these for each. `fit` keeps loadings of zero at zero. If the kernel's variance is
    learned too, only the product matters, so `fit` keeps one of the two as it is. For a trend, a season or a
    regression that is the first loading other than zero. For a stationary factor it is the variance.

    Args:
        kernel: Any kernel that `as_state_space` takes. It becomes `base_kernel`.
        num_tasks: The number of outputs, T.
        loadings: $\lambda$, `(*batch, T)`. They are ones by default, and are learned unless you `fix("loadings")`.
        **kwargs: `loadings_prior`, `loadings_constraint`, `batch_shape`, `active_dims` and `name`, as for any kernel.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        t = torch.arange(200.0)
        y = torch.randn(200, 1).cumsum(0) * torch.tensor([1.0, 0.5, -2.0]) + torch.randn(200, 3)
        kernel = sts.SharedKernel(sts.LocalLevelKernel(), num_tasks=3)
        sts.fit(sts.MultitaskStructuralGP(t, y, kernel, diffuse=True))
        print(kernel.loadings)
        ```
    """

    loadings = Loadings()

    def __init__(self, kernel: Kernel, num_tasks: int, *, loadings: Any = None, **kwargs: Any) -> None:
        super().__init__(kernel, num_tasks, loadings=loadings, **kwargs)
        self.tasks = tuple(range(self.num_tasks))

    def _length(self, parameter: Parameter) -> int:
        return self.num_tasks

    def mixing(self) -> Mixing:
        return Mixing.shared(EVERY_OUTPUT, self.loadings)

    @property
    def holds_amplitude(self) -> bool:
        # A flat prior is in the units of the state, so the likelihood is only defined once a loading has set those.
        may_be_flat = any(getattr(module, "flat", False) is True for module in self.base_kernel.modules())
        return super().holds_amplitude and (self.sizes_have_prior or not may_be_flat)
