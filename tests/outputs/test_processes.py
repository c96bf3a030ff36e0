"""Outputs as rows, and correlated noise, against dense algebra."""

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from gpytorch_sts.operators.trees import process_of
from gpytorch_sts.processes.correlated import CorrelatedObservations, CorrelatedPoints, correlated_noise
from gpytorch_sts.processes.memory import Memory
from gpytorch_sts.processes.mixing import Mixing, as_rows
from gpytorch_sts.processes.observations import Observations
from tests.tools import close, gradients

OUTPUTS = 3


class Case:
    """A trend of rank two, a shared Matérn and independent coefficients, with a repeated time and holes."""

    def __init__(self, noise_rank=OUTPUTS):
        self.kernels = [
            sts.LocalLinearTrendKernel(),
            gpytorch.kernels.MaternKernel(1.5),
            sts.RegressionKernel(active_dims=[1]),
        ]
        self.tensors = [
            tensor.requires_grad_()
            for tensor in (torch.randn(3, 2), torch.randn(3), torch.rand(3), torch.randn(3, noise_rank))
        ]
        root, loadings, variances, noise_root = self.tensors
        self.between = [root @ root.T, loadings.outer(loadings), variances.diag()]
        self.noise = noise_root @ noise_root.T
        trend = process_of(self.kernels[0], (0,)).mixed(Mixing.correlated(2, self.between[0]))
        matern = process_of(self.kernels[1], (0,)).mixed(Mixing.shared(2, loadings))
        regression = process_of(self.kernels[2], (1,)).mixed(Mixing.independent(2, variances))
        self.process = trend.plus(matern).plus(regression)
        self.x = torch.rand(12, 2) * 4
        self.x[5, 0] = self.x[4, 0]
        self.y = torch.randn(12 * OUTPUTS).masked_fill(torch.rand(12 * OUTPUTS) < 0.3, torch.nan)
        plain = Observations(as_rows(self.x, OUTPUTS), self.y, torch.zeros(1), torch.zeros(1))
        self.observations = CorrelatedObservations(plain, self.noise)

    def covariance(self, x):
        inputs = [x[:, :1], x[:, :1], x]
        matrices = [kernel(seen).to_dense() for kernel, seen in zip(self.kernels, inputs, strict=True)]
        return sum(map(torch.kron, matrices, self.between))

    def noisy(self, x):
        return self.covariance(x) + torch.kron(torch.eye(len(x)), self.noise)


def normal(covariance):
    return torch.distributions.MultivariateNormal(torch.zeros(len(covariance)), covariance)


@pytest.mark.parametrize("noise_rank", [3, 2])
def test_density_and_gradient(engine, noise_rank):
    case = Case(noise_rank)
    seen = ~case.y.isnan()
    rows = case.observations.plain.x
    close(case.process.covariance(rows, rows, paired=False), case.covariance(case.x), 1e-12)
    expected = normal(case.noisy(case.x)[seen][:, seen]).log_prob(case.y[seen])
    value = case.observations.of(case.process).log_likelihood()
    close(value, expected, 1e-9)
    slopes = torch.autograd.grad(value, case.tensors, retain_graph=True)
    close(torch.cat([slope.flatten() for slope in slopes]), gradients(expected, case.tensors), 1e-8)


def test_leave_one_out(engine):
    case = Case()
    seen = ~case.y.isnan()
    precision = case.noisy(case.x)[seen][:, seen].inverse()
    error, variance = case.observations.leave_one_out(case.process)
    close(variance[seen], 1 / precision.diag(), 1e-9)
    close(error[seen], precision @ case.y[seen] / precision.diag(), 1e-9)
    assert error[~seen].isnan().all()


def test_new_noisy_rows(engine):
    case = Case()
    new = torch.rand(4, 2) * 5
    joint = case.noisy(torch.cat([case.x, new]))
    seen = (~case.y.isnan()).nonzero()[:, 0]
    cross = joint[seen, 36:]
    expected = joint[36:, 36:] - cross.T @ torch.linalg.solve(joint[seen][:, seen], cross)
    conditional = case.observations.of(case.process).at(as_rows(new, OUTPUTS))
    points = CorrelatedPoints(conditional, torch.zeros(1), case.noise)
    values = torch.randn(12, 1)
    close(points.solve(values), torch.linalg.solve(expected, values), 1e-9)
    kept = torch.arange(12) % 4 > 0
    density = points.density(values * kept[:, None], kept)
    close(density.log_likelihood, normal(expected[kept][:, kept]).log_prob(values[kept, 0]), 1e-9)
    draws = conditional.sample(torch.Size(), 4000)
    close((draws + correlated_noise(case.noise, draws)).cov(), expected, 0.08)


@pytest.mark.parametrize("diffuse", [False, True])
def test_memory_follows_new_patterns_of_holes(diffuse):
    case = Case()
    process = case.process._replace(diffuse=diffuse)
    plain = case.observations.plain._replace(x=as_rows(case.x[case.x[:, 0].argsort()], OUTPUTS))
    observations = CorrelatedObservations(plain, case.noise)
    future = as_rows(torch.tensor([[5.0, 1.0]]), OUTPUTS)
    memory = Memory()
    for groups in range(8, 13):
        so_far = observations._replace(plain=observations.plain.part(slice(groups * OUTPUTS)))
        conditional = memory.conditional(process, so_far, future)
        assert conditional.past is not None
        close(conditional.moments().mean, so_far.of(process).at(future).moments().mean, 1e-9)
