"""Random models of several outputs, and the same by dense algebra on the plain kernels' closed forms."""

import math
import random

import gpytorch
import torch

import gpytorch_sts as sts


def uniform(low, high):
    return low + (high - low) * torch.rand(()).item()


def ones(t, z):
    return torch.ones_like(t)[:, None]


def line(t, z):
    return torch.stack([torch.ones_like(t), t], -1)


def waves(t, z):
    return torch.stack([wave(2 * math.pi * k * t / 7) for k in (1, 2) for wave in (torch.cos, torch.sin)], -1)


def regressors(t, z):
    return z


def nothing(t, z):
    return z[:, :0]


# Each plain kernel on inputs (time, regressor, regressor), with the functions that its flat states multiply.
PLAIN = [
    (lambda: sts.LocalLevelKernel(level_variance=uniform(0.1, 1), active_dims=[0]), ones),
    (lambda: sts.LocalLinearTrendKernel(slope_variance=uniform(0.01, 0.1), active_dims=[0]), line),
    (lambda: sts.SmoothTrendKernel(slope_variance=uniform(0.01, 0.1), step=2, active_dims=[0]), line),
    (lambda: sts.SeasonalKernel(7, 2, seasonal_variance=uniform(0.01, 0.1), active_dims=[0]), waves),
    (lambda: sts.RegressionKernel(active_dims=[1, 2]), regressors),
    (lambda: sts.DynamicRegressionKernel(drift_variance=uniform(0.01, 0.1)), regressors),
    (lambda: sts.ARMAKernel(ar=[uniform(-0.5, 0.5), 0.2], ma=[0.3], active_dims=[0]), nothing),
    (lambda: sts.CycleKernel(period=uniform(4, 9), damping=0.8, active_dims=[0]), nothing),
    (lambda: gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, active_dims=[0])), nothing),
    (lambda: sts.LocalLevelKernel(active_dims=[0]) * sts.ExponentialKernel(active_dims=[0]), nothing),
]


def covariance(size, rank):
    root = torch.randn(size, rank)
    return root @ root.T


def random_term(choices, outputs):
    """A kernel of several outputs, and its flat functions."""
    make, design = choices.choice(PLAIN)
    kind = choices.choice(["shared", "full", "singular", "low rank", "diagonal", "stations"])
    if kind == "shared":
        return sts.SharedKernel(make(), outputs, loadings=torch.randn(outputs)), design
    tasks = choices.sample(range(outputs), choices.choice([outputs, choices.randint(1, outputs)]))
    size = len(tasks)
    options = {
        "full": {"covariance": covariance(size, size + 1)},
        "singular": {"covariance": covariance(size, 1)},
        "low rank": {"covariance": covariance(size, 1), "rank": 1},
        "diagonal": {"covariance": torch.rand(size), "rank": 0},
        "stations": {"covariance": gpytorch.kernels.RBFKernel(), "locations": torch.rand(size, 2)},
    }
    return sts.CorrelatedKernel(make(), outputs, tasks=tasks, **options[kind]), design


def random_likelihood(choices, outputs):
    stock = gpytorch.likelihoods.MultitaskGaussianLikelihood
    return choices.choice(
        [
            sts.CorrelatedGaussianLikelihood(outputs, noise_covariance=covariance(outputs, outputs + 3) / 10),
            sts.CorrelatedGaussianLikelihood(outputs, noise_covariance=torch.rand(outputs) + 0.1, rank=0),
            stock(outputs, rank=1),
            stock(outputs),
        ]
    )


def noise_of(likelihood):
    if isinstance(likelihood, sts.CorrelatedGaussianLikelihood):
        return likelihood.noise_covariance
    own = likelihood.task_noise_covar if likelihood.rank else likelihood.task_noises.diag()
    return own + likelihood.noise * torch.eye(likelihood.num_tasks)


def inputs(count, last):
    """Whole times in any order, some of them repeated with other regressors."""
    return torch.cat([torch.randint(0, last, (count, 1)).double(), torch.randn(count, 2)], -1)


class Case:
    def __init__(self, seed, diffuse):
        choices = random.Random(seed)
        torch.manual_seed(seed)
        self.outputs = choices.randint(1, 4)
        self.terms = [random_term(choices, self.outputs) for _ in range(choices.randint(1, 3))]
        self.diffuse = diffuse
        self.x = inputs(30, 24)
        self.y = torch.randn(30, self.outputs)
        self.y[torch.rand_like(self.y) < choices.choice([0, 0.1, 0.3])] = torch.nan
        self.seen = ~self.y.isnan().flatten()
        mean = gpytorch.means.LinearMean(3) if choices.random() < 0.3 else None
        kernel = sum(term for term, _ in self.terms)
        likelihood = random_likelihood(choices, self.outputs)
        self.model = sts.MultitaskStructuralGP(
            self.x, self.y, kernel, likelihood=likelihood, mean=mean, diffuse=diffuse
        )

    def loadings_and_covariance(self, term):
        if isinstance(term, sts.SharedKernel):
            return term.loadings[:, None], torch.ones(1, 1)
        return torch.eye(self.outputs)[:, list(term.tasks)], term.covariance

    def prior(self, x1, x2):
        total = 0
        for term, _ in self.terms:
            loadings, between = self.loadings_and_covariance(term)
            over_time = term.base_kernel(x1, x2).to_dense()
            total = total + torch.kron(over_time, (loadings @ between @ loadings.T).contiguous())
        return total

    def mean(self, x):
        if isinstance(self.model.mean_module, gpytorch.means.ZeroMean):
            return torch.zeros(len(x) * self.outputs)
        return self.model.mean_module(x).flatten()

    def noise(self, x):
        return torch.kron(torch.eye(len(x)), noise_of(self.model.likelihood).contiguous())

    def design(self, x):
        """Of the flat states, which start at the first observation."""
        since = x[:, 0] - self.x[~self.y.isnan().all(-1), 0].min()
        columns = [torch.zeros(len(x) * self.outputs, 0)]
        for term, functions in self.terms if self.diffuse else []:
            loadings, _ = self.loadings_and_covariance(term)
            columns.append(torch.kron(functions(since, x[:, 1:]).contiguous(), loadings.contiguous()))
        return torch.cat(columns, -1)

    def given(self, seen=None):
        """The covariance, residuals and flat design of the observations, and the directions that they determine."""
        seen = self.seen if seen is None else seen
        matrix = (self.prior(self.x, self.x) + self.noise(self.x))[seen][:, seen]
        design = self.design(self.x)[seen]
        _, values, directions = torch.linalg.svd(design.detach(), full_matrices=False)
        basis = directions[values > 1e-9].T
        return matrix, self.y.flatten()[seen] - self.mean(self.x)[seen], design @ basis, basis

    def log_likelihood(self):
        matrix, residuals, design, _ = self.given()
        information = design.T @ torch.linalg.solve(matrix, design)
        left = residuals - design @ torch.linalg.solve(information, design.T @ torch.linalg.solve(matrix, residuals))
        logdet = matrix.logdet() + information.logdet()
        return -0.5 * (left @ torch.linalg.solve(matrix, left) + logdet + len(left) * math.log(2 * math.pi))

    def posterior(self, x):
        """By universal kriging."""
        matrix, residuals, design, basis = self.given()
        cross = torch.cat([self.prior(self.x, x)[self.seen], (self.design(x) @ basis).T])
        corner = torch.zeros(design.shape[1], design.shape[1])
        bordered = torch.cat([torch.cat([matrix, design], 1), torch.cat([design.T, corner], 1)])
        weights = torch.linalg.solve(bordered, cross)
        return self.mean(x) + weights[: len(matrix)].T @ residuals, self.prior(x, x) - cross.T @ weights
