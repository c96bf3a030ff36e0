"""A stock model, dense references, and a guard against anything that is not linear."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import gpytorch
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class StockGP(gpytorch.models.ExactGP):
    """What a GPyTorch user writes."""

    def __init__(self, x, y, kernel, likelihood=None, mean=None, features=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = mean or gpytorch.means.ZeroMean()
        self.covar_module = kernel
        self.features = features or torch.nn.Identity()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(self.features(x)))


def stock_loss(model, loss=gpytorch.mlls.ExactMarginalLogLikelihood):
    """The total, where GPyTorch gives the mean."""
    x, y = model.train_inputs[0], model.train_targets
    return loss(model.likelihood, model)(model(x), y, x) * y.shape[-1]


def dense_posterior(kernel, x, y, noise, test):
    seen = ~y.isnan()
    factor = torch.linalg.cholesky(kernel(x[seen]).to_dense() + torch.diag((noise * torch.ones_like(y))[seen]))
    cross = torch.linalg.solve_triangular(factor, kernel(x[seen], test).to_dense(), upper=False)
    white = torch.linalg.solve_triangular(factor, y[seen, None], upper=False)
    return (cross.T @ white)[:, 0], kernel(test).to_dense() - cross.T @ cross


def dense_log_likelihood(kernel, x, y, noise):
    seen = ~y.isnan()
    covariance = kernel(x[seen]).to_dense() + torch.diag((noise * torch.ones_like(y))[seen])
    return torch.distributions.MultivariateNormal(
        torch.zeros_like(y[seen]), scale_tril=torch.linalg.cholesky(covariance)
    ).log_prob(y[seen])


def gradients(value, tensors):
    tensors = [tensor for tensor in tensors if tensor.requires_grad]
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, tensors, materialize_grads=True)])


def close(actual, expected, tolerance):
    """Equal to within `tolerance` of the largest expected value."""
    actual, expected = torch.as_tensor(actual), torch.as_tensor(expected)
    scale = float(expected.detach().nan_to_num().abs().max())
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=True)


class _NoLargeMatrix(TorchDispatchMode):
    def __init__(self, side):
        super().__init__()
        self.side = side

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                assert sum(size >= self.side for size in tensor.shape) < 2, f"{function} made {tensor.shape}"
                assert tensor.numel() < 25 * self.side**2, f"{function} made {tensor.shape}"
        return result


@contextmanager
def never_iterative():
    """Fail on conjugate gradients or Lanczos."""
    with ExitStack() as stack:
        for name in ("linear_operator.utils.linear_cg", "linear_operator.utils.lanczos.lanczos_tridiag"):
            stack.enter_context(mock.patch(name, side_effect=AssertionError(name)))
        yield


@contextmanager
def linear_only(side=200):
    """Fail on an iterative solver, or a matrix with two dimensions of at least `side`."""
    with never_iterative(), _NoLargeMatrix(side):
        yield


def series(count, holes=True):
    """Unsorted times with a repeat, and a wandering series."""
    t = torch.rand(count).mul(count / 10).sort().values
    t[3] = t[2]
    y = torch.randn(count).cumsum(0) / 5 + t.sin() + 0.3 * torch.randn(count)
    if holes:
        y[::7] = torch.nan
    order = torch.randperm(count)
    return t[order], y[order]
