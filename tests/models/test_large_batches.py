"""A batch that is taken some series at a time gives what it gives at once."""

import pytest
import torch

import gpytorch_sts as sts
from gpytorch_sts.foundation import limits
from tests.tools import close, gradients

T = torch.arange(20.0)


def model_of(batch):
    y = torch.randn(*batch, 20).cumsum(-1)
    y[..., 0, :3] = torch.nan
    trend = sts.LocalLinearTrendKernel(level_variance=torch.rand(batch[-1]), batch_shape=batch[-1:])
    return sts.StructuralGP(T, y, trend + sts.SeasonalKernel(5), diffuse=True)


def answers(model):
    x = torch.tensor([-1.0, 7.5, 22.0], requires_grad=True)
    posterior = model.predict(x)
    diagnostics = model.diagnostics()
    return [
        *(posterior.mean, posterior.variance, gradients(posterior.variance.sum(), [x])),
        model.predict([25.0]).mean,
        *model.states(T)[1:],
        model.states(T[10:], filtered=True).mean,
        *(scores.nan_to_num() for scores in (diagnostics.residuals, diagnostics.outlier_scores)),
        diagnostics.break_scores.nan_to_num(),
    ]


@pytest.mark.parametrize("batch", [(7,), (2, 5), (5, 2)])
def test_shares_give_the_answers_of_the_whole(batch, monkeypatch):
    model = model_of(batch)
    whole = answers(model)
    monkeypatch.setattr("gpytorch_sts.processes.shares.WORKING_SET", 600)
    for actual, expected in zip(answers(model), whole, strict=True):
        close(actual, expected, 1e-9)


def test_draws_in_shares_have_the_posteriors_moments(monkeypatch):
    posterior = model_of((3,)).predict([7.5, 22.0])
    monkeypatch.setattr("gpytorch_sts.processes.shares.WORKING_SET", 600)
    monkeypatch.setattr("gpytorch_sts.engines.sampler.WORKING_SET", 100_000)
    scores = (posterior.sample(torch.Size([4000])) - posterior.mean) / posterior.stddev
    assert scores.mean(0).abs().max() < 0.06  # four standard errors
    assert (scores.std(0) - 1).abs().max() < 0.045


def test_a_dense_covariance_is_refused_by_the_memory_at_hand(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 4e9)
    with pytest.raises(ValueError, match=r"over the limit of .* for the memory at hand"):
        sts.LocalLevelKernel()(torch.arange(6000.0)).to_dense()
