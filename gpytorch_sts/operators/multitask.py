"""GPyTorch's own kernels for several outputs, as processes."""

import torch
from gpytorch.kernels import IndexKernel
from torch import Tensor

from ..processes.forms.static import Unit
from ..processes.mixing import Mixing, as_rows
from ..processes.process import Process

EVERY_OUTPUT = -1
"""The column of a ``Mixing`` whose kernel has a row for every output at each input, and so no such column yet."""


def task_covariance(kernel: IndexKernel) -> Tensor:
    """``(*batch, T, T)``. In float32, rounding could make one of low rank indefinite."""
    factor = kernel.covar_factor.double()
    return factor @ factor.mT + torch.diag_embed(kernel.var.double())


def index_process(kernel: IndexKernel, column: int) -> Process:
    """A constant for each output. In a product it gives each output its own copy of the other factor."""
    one = Process.of(Unit(), (), {"constant": kernel.covar_factor.new_ones(1)}, Unit.label)
    return one.mixed(Mixing.correlated(column, task_covariance(kernel)))


def with_output_rows(process: Process, x1: Tensor, x2: Tensor) -> tuple[Process, Tensor, Tensor]:
    """If the process has a row for every output at each input, these inputs as such rows, and the process on them."""
    outputs = {
        term.mixing.outputs if term.mixing and term.mixing.column == EVERY_OUTPUT else 0 for term in process.terms
    }
    if outputs == {0}:
        return process, x1, x2
    if len(outputs) > 1:
        raise ValueError(
            "The parts of this kernel differ in their number of outputs. Give all of them the same num_tasks, and put "
            "a plain kernel into SharedKernel or CorrelatedKernel, to say whether the outputs share it."
        )
    (count,) = outputs
    terms = [term._replace(mixing=term.mixing._replace(column=x1.shape[-1])) for term in process.terms if term.mixing]
    rows = as_rows(x1, count)
    return process._replace(terms=tuple(terms)), rows, rows if x2 is x1 else as_rows(x2, count)
