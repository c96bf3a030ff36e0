"""Setting covariances and loadings, and what is refused."""

import pickle

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from tests.tools import close

T = torch.arange(10.0)
Y = torch.zeros(10, 2)


def levels(outputs=2, **options):
    return sts.CorrelatedKernel(sts.LocalLevelKernel(), outputs, **options)


def model(kernel=None, y=Y, **options):
    return sts.MultitaskStructuralGP(T, y, kernel or levels(), **options)


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize("declared", [False, True])
def test_a_covariance_reads_back_in_any_units(rank, declared):
    units = torch.tensor([1e-9, 1.0, 1e9, 3.0])
    root = torch.randn(4, rank) * torch.tensor([[1.0], [rank == 4], [1.0], [1.0]])
    kernel = levels(4, covariance=root @ root.T * units.outer(units), rank=rank if declared else None)
    close(kernel.covariance / units.outer(units), root @ root.T, 1e-13)


def test_defaults_and_short_forms():
    close(levels().covariance, torch.eye(2), 0)
    close(levels(3, rank=1).covariance, torch.ones(3, 3), 1e-15)
    close(levels(covariance=[2.0, 3.0]).covariance, torch.tensor([[2.0, 0.0], [0.0, 3.0]]), 1e-15)
    close(sts.SharedKernel(sts.LocalLevelKernel(), 3).loadings, torch.ones(3), 0)
    assert not levels(covariance=0).raw_covariance.requires_grad
    likelihood = sts.CorrelatedGaussianLikelihood(2, rank=0)
    likelihood.task_noises = [2.0, 3.0]
    close(likelihood.noise_covariance, torch.tensor([[2.0, 0.0], [0.0, 3.0]]), 1e-15)


def test_a_prior_sees_the_matrix():
    prior = gpytorch.priors.LKJCovariancePrior(2, 2.0, gpytorch.priors.SmoothedBoxPrior(0.1, 10.0))
    covariance = torch.tensor([[1.0, 0.5], [0.5, 2.0]])
    ((_, module, _, closure, _),) = levels(covariance=covariance, covariance_prior=prior).named_priors()
    close(prior.log_prob(closure(module)), prior.log_prob(covariance), 1e-12)


@pytest.mark.parametrize("rank", [0, 2])
def test_a_prior_of_numbers_sees_the_variances(rank):
    prior = gpytorch.priors.GammaPrior(2.0, 1.0)
    kernel = pickle.loads(pickle.dumps(levels(covariance=[1.0, 2.0], rank=rank, covariance_prior=prior)))
    ((_, module, _, closure, _),) = kernel.named_priors()
    close(closure(module), [1.0, 2.0], 1e-12)


def test_the_error_for_gpytorchs_noise_names_the_covariance():
    likelihood = model().likelihood
    assert not hasattr(likelihood, "noise")
    with pytest.raises(AttributeError, match="Read or set noise_covariance"):
        likelihood.noise = 0.1


MATERN = gpytorch.kernels.MaternKernel
STOCK_NOISE = gpytorch.likelihoods.MultitaskGaussianLikelihood
REFUSED = {
    "columns": (lambda: model(y=torch.zeros(10, 3)), r"shape \(10, 3\), but the kernel has num_tasks=2"),
    "one column": (lambda: model(y=torch.zeros(10)), "num_tasks=2"),
    "lengths": (lambda: model(y=torch.zeros(9, 2)), "lengths differ"),
    "appended columns": (lambda: model().append([10], [[1.0, 2.0, 3.0]]), "num_tasks=2"),
    "plain kernel": (lambda: model(sts.LocalLevelKernel()), "LocalLevelKernel does not say whether"),
    "plain term": (lambda: model(levels() + sts.CycleKernel()), "CycleKernel does not say whether"),
    "stock term": (lambda: model(gpytorch.kernels.RQKernel() + levels()), "RQKernel does not say whether"),
    "plain term, evaluated": (lambda: (levels() + sts.CycleKernel())(T).to_dense(), "whether the outputs share it"),
    "different counts": (lambda: model(levels() + levels(3)), r"num_tasks=\[2, 3\]"),
    "nested": (lambda: sts.SharedKernel(levels(), 2), "already has several outputs"),
    "product": (lambda: model(levels() * levels()), "cannot be multiplied"),
    "no form": (lambda: sts.SharedKernel(gpytorch.kernels.RQKernel(), 2), "RQKernel has no"),
    "one output's model": (lambda: sts.StructuralGP(T, Y[:, 0], levels()), "MultitaskStructuralGP"),
    "indefinite": (lambda: levels(covariance=[[1.0, 2.0], [2.0, 1.0]]), "not positive semi-definite"),
    "tiny and indefinite": (lambda: levels(covariance=[[1e-20, 2e-10], [2e-10, 1.0]]), "not positive semi-definite"),
    "negative": (lambda: levels(covariance=[1.0, -1e-12]), "not positive semi-definite"),
    "no variance": (lambda: levels(covariance=[[0.0, 0.1], [0.1, 1.0]]), "not positive semi-definite"),
    "asymmetric": (lambda: levels(covariance=[[1.0, 0.0], [0.5, 1.0]]), "not symmetric"),
    "NaN": (lambda: levels(covariance=[1.0, torch.nan]), "NaN or infinite"),
    "size": (lambda: levels(3, tasks=[0, 2], covariance=torch.eye(3)), r"needs \(2, 2\)"),
    "rank": (lambda: levels(rank=3), "rank=3 is too large"),
    "above the rank": (lambda: levels(rank=1, covariance=torch.eye(2)), "rank above"),
    "not diagonal": (lambda: levels(rank=0, covariance=torch.ones(2, 2)), "must be diagonal"),
    "tasks": (lambda: levels(tasks=[2]), "from 0 to 1"),
    "repeated tasks": (lambda: levels(tasks=[0, 0]), "different outputs"),
    "no locations": (lambda: levels(covariance=MATERN()), "needs locations"),
    "locations": (lambda: levels(covariance=MATERN(), locations=[0.0, 1.0, 2.0]), "each of the 2 outputs"),
    "loadings": (lambda: sts.SharedKernel(MATERN(), 2, loadings=[1.0, 2.0, 3.0]), "3 values, but num_tasks=2"),
    "noise": (lambda: setattr(model().likelihood, "noise_covariance", [[1, 2], [2, 1]]), "not positive semi-definite"),
    "likelihood's count": (lambda: model(likelihood=STOCK_NOISE(3)), "likelihood has num_tasks=3"),
    "likelihood's kind": (lambda: model(likelihood=sts.PoissonLikelihood()), "use LatentGP"),
    "mean's count": (lambda: model(mean=gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), 3)), "mean has num"),
    "mean's kind": (lambda: model(mean=1.0), "mean must be a GPyTorch mean"),
    "likelihood's batch": (
        lambda: model(y=Y.expand(3, -1, -1), likelihood=sts.CorrelatedGaussianLikelihood(2, batch_shape=[2])),
        "batch shapes differ",
    ),
    "mean of states": (lambda: sts.InitialStateMean(levels()), "the plain kernel inside"),
    "added noise": (lambda: model().predict([1], [1.0, 2.0, 3.0]), "observation_noise"),
}


@pytest.mark.parametrize(("call", "message"), REFUSED.values(), ids=REFUSED)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_refused_covariance_leaves_the_old_one():
    kernel = levels(covariance=[2.0, 3.0])
    with pytest.raises(ValueError):
        kernel.covariance = [[1.0, 2.0], [2.0, 1.0]]
    close(kernel.covariance.diag(), [2.0, 3.0], 1e-15)
