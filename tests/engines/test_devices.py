"""Placement on other devices. The meta device has shapes and no values, and refuses to mix with the CPU."""

import gpytorch
import pytest
import torch

import gpytorch_sts as sts
from tests.catalogue import CASES, every_case
from tests.tools import StockGP, close, gradients, stock_loss

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def everything(case, device):
    torch.manual_seed(0)
    x, y = case.x.to(device), torch.randn(2, len(case.x)).to(device)
    stock, ours = StockGP(x, y[0], case.kernel()).to(device), sts.StructuralGP(x, y, case.kernel(), diffuse=True)
    loss, total, posterior = stock_loss(stock), ours.log_likelihood(), ours.predict(x[-3:], observation_noise=True)
    results = [loss, gradients(loss, stock.parameters()), total, gradients(total.sum(), ours.parameters())]
    results += [posterior.mean, posterior.variance, posterior.log_prob(y[:, -3:]), ours.states(x).mean]
    results += [stock.covar_module(x).to_dense(), stock_loss(stock, sts.LeaveOneOutPseudoLikelihood)]
    return results, posterior.rsample()


# One case for each file of kernels. A stock kernel's active_dims would lose their values on this device.
@pytest.mark.parametrize(
    "name",
    [
        "sum",
        "damped-knots",
        "damped-step",
        "seasonal",
        "dummy",
        "arma-more-ma",
        "carma-3-2",
        "damped-cosine",
        "product-of-sums",
        "quasi-periodic",
    ],
)
def test_nothing_leaves_the_meta_device(name):
    with gpytorch.settings.debug(False):  # its check of the training inputs reads their values
        results, sample = everything(CASES[name], "meta")
    assert all(result.is_meta for result in (*results, sample))


@needs_cuda
@every_case
def test_cuda_agrees_with_the_cpu(case):
    (on_gpu, sample), (on_cpu, _) = everything(case, "cuda"), everything(case, "cpu")
    assert sample.is_cuda
    for actual, expected in zip(on_gpu, on_cpu, strict=True):
        assert actual.is_cuda
        close(actual.cpu(), expected, 1e-8)


@needs_cuda
def test_fit_runs_on_cuda():
    model = sts.StructuralGP(*(v.cuda() for v in sts.datasets.nile()), sts.LocalLevelKernel(), diffuse=True)
    assert sts.fit(model).log_likelihood == pytest.approx(-633.46456, abs=1e-4)


def test_the_sequential_engine_refuses_other_devices():
    with sts.settings.engine("sequential"), pytest.raises(ValueError, match="use 'scan'"):
        sts.StructuralGP(torch.arange(3.0, device="meta"), torch.ones(3, device="meta"), sts.LocalLevelKernel())
