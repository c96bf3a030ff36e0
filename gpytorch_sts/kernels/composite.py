"""Sums and products of kernels, and ``as_state_space``."""

import operator
from typing import Self

import torch
from gpytorch.kernels import Kernel

from ..operators.stock import TOLERANCE, require_form
from ..operators.trees import is_stock_node, joined_process, own_active_dims
from ..processes.process import Process
from .base import StateSpaceKernel, joins
from .wrapper import Wrapper, as_tolerance


class _Composite(Wrapper):
    """Kernels joined by one operation: in state-space form if they all have one, and densely if not."""

    @classmethod
    def of(cls, *operands: Kernel) -> Self:
        """Join the operands, taking over the parts of those that are plain joins of the same kind."""
        kernels: list[Kernel] = []
        for operand in operands:
            if type(operand) is cls and operand._is_plain:
                kernels += operand.kernels
            else:
                kernels.append(operand)
        return cls(*kernels)

    @property
    def _is_plain(self) -> bool:
        """Whether the kernel adds nothing to its parts."""
        return not self.name and self.tolerance is None and own_active_dims(self) is None

    @property
    def is_stationary(self) -> bool:
        return all(kernel.is_stationary for kernel in self.kernels)

    def process(self, columns: tuple[int, ...]) -> Process:
        self._report_misplaced()
        return joined_process(self, columns)

    def process_within(self, columns: tuple[int, ...], tolerance: float) -> Process:
        self._report_misplaced()
        return joined_process(self, columns, tolerance)


class SumKernel(_Composite):
    """What ``+`` returns. The states of the parts stand side by side."""

    operation = operator.add


class ProductKernel(_Composite):
    """What ``*`` returns. The state is the Kronecker product of the factors' states."""

    operation = operator.mul


joins.update({operator.add: SumKernel, operator.mul: ProductKernel})


def as_state_space(kernel: Kernel, *, tolerance: float = TOLERANCE) -> StateSpaceKernel:
    r"""The same kernel, with training and prediction in O(N).

    It takes any tree of sums, products, `ScaleKernel`, `MultitaskKernel`, `LCMKernel` and `IndexKernel` over this
    package's kernels and these of GPyTorch's:

    - `MaternKernel`, `CosineKernel`, `LinearKernel` and `ConstantKernel`, whose forms are exact.
    - `RBFKernel`, `SpectralMixtureKernel` and `PeriodicKernel`. For each, the form is a valid covariance $\tilde k$
      with $|\tilde k(\tau) - k(\tau)| \le \text{tolerance} \cdot k(0)$ at every lag $\tau$, whatever its parameters.

    The result shares its parameters with `kernel`, and stands for it: attributes such as `outputscale` and
    `base_kernel`, `initialize`, priors, constraints and methods all reach the kernel inside. That kernel is
    `kernels[0]`, so the parts of a wrapped sum of GPyTorch's are `kernels[0].kernels`.

    Args:
        kernel: The kernel. Its parts that depend on time must all see the same single column.
        tolerance: The largest error of a form that is not exact, relative to its variance. It may be from `1e-15`,
            or `1e-10` for an RBF or a spectral mixture, to below 1. A larger one needs fewer states, and is faster.

    Returns:
        A kernel to use in the place of `kernel`. One of this package's that needs nothing is returned as it is.

    Raises:
        ValueError: If a part has no state-space form, or none to this tolerance. The message names that part.

    Example:
        ```python
        import gpytorch
        import gpytorch_sts as sts

        years, spots = sts.datasets.sunspots()
        kernel = sts.as_state_space(gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()))
        kernel.outputscale = 3000.0
        kernel.base_kernel.lengthscale = 2.0
        print(sts.StructuralGP(years, spots, kernel).log_likelihood())
        ```
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}.")
    tolerance = as_tolerance(tolerance)
    if _require_forms(kernel, tolerance) or tolerance != TOLERANCE:
        return SumKernel(kernel, tolerance=tolerance)
    # Without a tolerance of its own, a wrapper dissolves in a sum, on which the keys of a saved state_dict depend.
    return kernel if isinstance(kernel, StateSpaceKernel) else SumKernel(kernel)


def _require_forms(module: torch.nn.Module, tolerance: float) -> bool:
    """Refuse a tree with a part that has no form. Returns whether a part is still waiting to be given a tolerance."""
    if isinstance(module, Kernel) and not isinstance(module, StateSpaceKernel) and not is_stock_node(module):
        return require_form(module, tolerance)
    if isinstance(module, StateSpaceKernel) and not isinstance(module, _Composite):  # it answers for its own parts
        return False
    nearer_tolerance = module.tolerance if isinstance(module, _Composite) else None
    waiting = [_require_forms(child, nearer_tolerance or tolerance) for child in module.children()]
    return any(waiting) and nearer_tolerance is None
