"""The observations of a ``MultitaskStructuralGP``, as rows at repeated times."""

import torch
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.means import ZeroMean
from torch import Tensor

from ...likelihoods.correlated import CorrelatedGaussianLikelihood
from ...processes.correlated import CorrelatedObservations
from ...processes.mixing import as_rows
from ...processes.observations import Observations
from ..source import HistorySource
from .inputs import mean_at_rows


def noise_between_outputs(likelihood: MultitaskGaussianLikelihood) -> Tensor:
    """In float64: the covariance ``(*batch, T, T)``, or the variances ``(*batch, 1, T)`` if it is diagonal."""
    if not likelihood.has_task_noise:
        return likelihood.noise.double().repeat_interleave(likelihood.num_tasks, -1)[..., None, :]
    common = likelihood.noise.double() if likelihood.has_global_noise else 0.0
    if likelihood.rank == 0:
        return (likelihood.task_noises.double() + common)[..., None, :]
    root = likelihood.task_noise_covar_factor.double()
    return root @ root.mT + torch.diag_embed(root.new_zeros(likelihood.num_tasks) + common)


class MultitaskSource(HistorySource):
    """Each input of the history is T rows."""

    @property
    def _has_plain_noise(self) -> bool:
        return type(self.likelihood) in (MultitaskGaussianLikelihood, CorrelatedGaussianLikelihood)

    @property
    def _noise(self) -> Tensor:
        return noise_between_outputs(self.likelihood)

    def rows_and_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.likelihood.num_tasks
        return as_rows(x, outputs), mean_at_rows(self.mean, x, outputs)

    @property
    def rows(self) -> int:
        return self.history.rows * self.likelihood.num_tasks

    def since(self, row: int) -> Observations | CorrelatedObservations:
        outputs = self.likelihood.num_tasks
        x, y = self.history.since(row // outputs)
        mean = y.new_zeros(1) if type(self.mean) is ZeroMean else mean_at_rows(self.mean, x, outputs)
        observations = Observations(as_rows(x, outputs), y.flatten(-2), mean, y.new_zeros(1))
        noise = self._noise
        if noise.shape[-2] > 1:
            return CorrelatedObservations(observations, noise)
        return observations._replace(noise=noise.expand(*noise.shape[:-2], x.shape[-2], -1).flatten(-2))
