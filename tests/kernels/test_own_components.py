"""The slips that come with writing a component."""

import warnings

import numpy as np
import pytest
import torch

import gpytorch_sts as sts
from tests.catalogue import CASES
from tests.tools import StockGP, close, dense_log_likelihood, stock_loss

T = 100 + torch.arange(20.0)
Y = T.sin()


def walk(make_blocks, origin=0.0):
    class Walk(sts.StateSpaceKernel):
        variance = sts.Variance("walk")

        def covariance(self, p, s, t):
            return 1 + p.variance * torch.minimum(s, t)

        def blocks(self, p, gap, start):
            return make_blocks(p.variance, gap)

    Walk.origin = origin
    return Walk(variance=2.0)


def right(variance, gap):
    return [sts.Block([[1]], [[variance * gap]], [[1]], [1])]


MISSHAPEN = {
    "no list": (lambda v, gap: right(v, gap)[0], "must return a list"),
    "nothing": (lambda v, gap: None, "must return a list"),
    "small shock": (lambda v, gap: [sts.Block([[1, gap], [0, 1]], [[gap]], torch.eye(2), [1, 0])], "shock is not 2"),
    "short row": (lambda v, gap: [sts.Block([[1, gap], [1]], None, torch.eye(2), [1, 0])], "transition is not 2"),
    "long loading": (lambda v, gap: [sts.Block([[1]], [[gap]], [[1]], [1, 1])], "transition is not 2"),
    "no rows": (lambda v, gap: [sts.Block([gap], [[gap]], [[1]], [1])], "transition is not 1"),
    "bare entry": (lambda v, gap: [sts.Block([[1]], [[gap]], v, [1])], "initial is not 1"),
    "nested loading": (lambda v, gap: [sts.Block([[1]], [[gap]], [[1]], [[1]])], "loading as a list"),
}


@pytest.mark.parametrize(("make_blocks", "message"), MISSHAPEN.values(), ids=MISSHAPEN)
def test_misshapen_blocks_are_refused_by_name(make_blocks, message):
    for use in (lambda kernel: sts.StructuralGP(T, Y, kernel), lambda kernel: stock_loss(StockGP(T, Y, kernel))):
        with pytest.raises((TypeError, ValueError), match=rf"Walk\.blocks.*{message}"):
            use(walk(make_blocks))


@pytest.mark.parametrize("engine", ["sequential", "scan"])
@pytest.mark.parametrize("form", [np.array, torch.tensor, lambda rows: list(torch.tensor(rows))])
def test_constant_matrices_may_be_arrays_or_tensors(form, engine):
    class Line(sts.LinearTrendKernel):
        def blocks(self, p, gap, start):
            initial = form([[2.0, 0.0], [0.0, 3.0]])
            return [sts.Block([[1, gap], [0, 1]], form([[0.0, 0.0], [0.0, 0.0]]), initial, form([1.0, 0.0]))]

    model = sts.StructuralGP(T, Y, Line(initial_level_variance=2, initial_slope_variance=3))
    with sts.settings.engine(engine):
        close(model.log_likelihood(), dense_log_likelihood(model.covar_module, T, Y, model.likelihood.noise), 1e-9)


DISAGREEING = {
    "no origin": (right, None),
    "one step for any gap": (lambda v, gap: [sts.Block([[1]], [[v]], [[1]], [1])], 0.0),
    "a deviation for a variance": (lambda v, gap: right(v.sqrt(), gap), 0.0),
    "NaN at a gap of zero": (lambda v, gap: right(v, gap * gap / gap), 0.0),
}


@pytest.mark.parametrize(("make_blocks", "origin"), DISAGREEING.values(), ids=DISAGREEING)
def test_forms_that_disagree_get_a_warning(make_blocks, origin):
    with pytest.warns(UserWarning, match="Walk.blocks and its covariance describe different"):
        sts.StructuralGP(T, Y, walk(make_blocks, origin))
    with pytest.warns(UserWarning, match="Walk.blocks and its covariance describe different"):
        sts.LatentGP(T, Y.round() + 1, walk(make_blocks, origin), sts.PoissonLikelihood())


@pytest.mark.parametrize("name", CASES)
def test_a_subclass_with_both_forms_right_gets_none(name, monkeypatch):
    monkeypatch.setattr("gpytorch_sts.processes.term.is_users", lambda _: True)
    x = CASES[name].x
    with warnings.catch_warnings(action="error"):
        model = sts.StructuralGP(x, torch.zeros(len(x)), CASES[name].kernel())
    assert model.log_likelihood().isfinite().all()


def test_an_origin_for_a_stationary_kernel_is_explained():
    with pytest.raises(TypeError, match=r"stationary.*origin = 0\.0 on its class"):
        sts.ExponentialKernel(origin=3)
