"""Both engines against a dense Gaussian built from the state equation."""

import gc
import weakref

import pytest
import torch
from torch.testing import assert_close

from gpytorch_sts.engines import scan, sequential
from gpytorch_sts.engines.system import Block, Flat, Readout, System, block_diagonal, dense, dense_shock, loadings

ENGINES = pytest.mark.parametrize("engine", [sequential, scan], ids=["sequential", "scan"])
CPU = torch.device("cpu")


def inputs(points, steps=3, columns=2):
    """Every differentiable input of an engine."""
    sizes = [steps, steps, (steps, 3, 3), (steps, 3, 3), (1, 3, 3), steps, 1, points, points, (points, columns)]
    return [torch.rand(size).mul(0.5).add(0.1).requires_grad_() for size in sizes]


def build(gap, shock, transition, root, initial, decay, variance, loading, noise, targets):
    """A sparse block, a dense one and a stationary one, with holes."""
    points = len(noise)
    blocks = [
        Block([[1, gap], [0, 1]], [[shock, 0], [0, 2 * shock]], [[variance, 0], [0, 1.5]], [1, 0]),
        Block(transition, root @ root.mT, initial @ initial.mT, [loading, 0, -0.5]),
        Block([[decay]], None, [[variance]], [loading]),
    ]
    observed = torch.arange(points) % 5 != 2
    return System(blocks, torch.arange(points) % len(gap), noise, observed), targets


def joint_states(system):
    """Covariance of all states at all points, (N, d, N, d)."""
    a = block_diagonal([dense(block.transition, CPU) for block in system.blocks])[system.rows]
    q = block_diagonal([dense_shock(block, CPU) for block in system.blocks])[system.rows]
    marginal = block_diagonal([dense(block.initial, CPU) for block in system.blocks])[0]
    joint = torch.zeros(len(a), system.size, len(a), system.size)
    for n in range(len(a)):
        cross = marginal = a[n] @ marginal @ a[n].T + q[n]
        for m in range(n, len(a)):
            cross = cross if m == n else a[m] @ cross
            joint[m, :, n], joint[n, :, m] = cross, cross.T
    return joint


@ENGINES
@pytest.mark.parametrize("points", [1, 2, 7, 40])
@torch.no_grad()
def test_filter_and_smoother_match_the_dense_gaussian(engine, points):
    system, targets = build(*inputs(points))
    seen, h, joint = system.observed, loadings(system), joint_states(system)
    cross = torch.einsum("nimj,mj->nim", joint, h)
    covariance = (torch.einsum("ni,nim->nm", h, cross) + system.noise.diag())[seen][:, seen]

    whitened = engine.whiten(system, targets * seen[:, None])
    factor = torch.linalg.cholesky(covariance)
    assert_close(whitened.innovations[seen], torch.linalg.solve(factor, targets[seen]), rtol=1e-9, atol=1e-9)
    assert_close(whitened.logdet, covariance.logdet(), rtol=1e-9, atol=1e-9)

    readout = Readout(torch.arange(points), torch.eye(system.size)[None])
    smoothed = engine.smooth(system, targets * seen[:, None], readout)
    inverse, seen_cross = covariance.inverse(), cross[..., seen]
    variance = torch.einsum("nini->ni", joint) - torch.linalg.solve(factor, seen_cross.mT).square().sum(-2)
    assert_close(smoothed.mean, seen_cross @ inverse @ targets[seen], rtol=1e-8, atol=1e-8)
    assert_close(smoothed.variance, variance, rtol=1e-8, atol=1e-8)
    assert_close(smoothed.solved[seen], inverse @ targets[seen], rtol=1e-8, atol=1e-8)
    assert_close(smoothed.precision[seen], inverse.diagonal(), rtol=1e-8, atol=1e-8)
    last = seen.nonzero().max()
    assert_close(whitened.mean, smoothed.filtered_mean[last])
    assert_close(whitened.covariance.diagonal(), smoothed.filtered_variance[last])

    unobserved = system._replace(observed=torch.zeros_like(seen))
    assert_close(engine.smooth(unobserved, targets, readout).mean, cross @ targets, rtol=1e-9, atol=1e-9)


@ENGINES
@pytest.mark.parametrize("resumed", [False, True])
def test_filter_gradcheck_in_every_input(engine, resumed):
    start = {"mean": torch.randn(6, 2), "covariance": 2 * torch.eye(6)} if resumed else {}

    def whiten(*tensors):
        system, targets = build(*tensors)
        return engine.whiten(system._replace(**start), targets * system.observed[:, None])[:2]

    # 35 points cross a checkpoint. The full Jacobian is taken for the hand-written adjoint.
    assert torch.autograd.gradcheck(whiten, inputs(35), fast_mode=engine is scan)
    assert torch.autograd.gradgradcheck(whiten, inputs(6), fast_mode=True)


@ENGINES
@pytest.mark.parametrize("scores", [False, True])
def test_smoother_gradcheck_in_every_input(engine, scores):
    def smooth(weights, *tensors):
        return tuple(engine.smooth(*build(*tensors), Readout(torch.tensor([0, 2, 5]), weights, scores)))

    assert torch.autograd.gradcheck(smooth, [torch.randn(3, 2, 6, requires_grad=True), *inputs(7)], fast_mode=True)


@ENGINES
def test_sampler_gradcheck_in_every_input(engine):
    def propagate(shocks, *tensors):
        return engine.propagate(build(*tensors)[0], shocks)

    assert torch.autograd.gradcheck(propagate, [torch.randn(7, 6, 5, requires_grad=True), *inputs(7)], fast_mode=True)


@ENGINES
def test_a_singular_covariance_gives_nan(engine):
    level = Block([[1]], [[0]], [[0.3]], [1])
    system = System([level], torch.zeros(3, dtype=torch.long), torch.zeros(1), torch.ones(3, dtype=torch.bool))
    assert engine.whiten(system, torch.ones(3, 1)).logdet.isnan()


@pytest.mark.parametrize("series", [1, 8])
@pytest.mark.parametrize("repeated", [1, 63, 64, 65])
def test_one_repeated_point_without_noise_gives_nan_wherever_it_is(series, repeated):
    level = Block([[1]], [[torch.tensor([0.0, 0.37])]], [[0.3]], [1])
    system = System([level], (torch.arange(70) != repeated).long(), torch.zeros(1), torch.ones(70, dtype=torch.bool))
    assert sequential.integrate(system, torch.randn(series, 70, 1), None).logdet.isnan().all()


def test_a_failed_series_spoils_no_other_in_its_lanes():
    noise = torch.ones(8, 1).index_fill(0, torch.tensor(3), torch.nan).requires_grad_()
    system = System([Block([[1]], [[1]], [[1]], [1])], torch.arange(20), noise, torch.ones(20, dtype=torch.bool))
    terms = sequential.integrate(system, torch.ones(8, 20, 1), Flat([0], torch.ones(1)))
    (gradient,) = torch.autograd.grad(terms.logdet.sum() + terms.squares.sum(), noise)
    for result in (terms.logdet, gradient[:, 0]):
        assert result.isnan().nonzero().tolist() == [[3]] and (result[4:] == result[0]).all()


@pytest.mark.parametrize("batch", [(0,), (2, 0), (3,)])
def test_no_series_and_no_readout(batch):
    tensors = inputs(5)
    system, targets = build(*tensors)
    targets = targets.expand(*batch, -1, -1)
    terms = sequential.integrate(system, targets, Flat([0, 1], torch.ones(2)))
    smoothed = sequential.smooth(system, targets, Readout(torch.arange(0), torch.ones(1, 1, 6)))
    assert terms.logdet.shape == batch and smoothed.mean.shape == (*batch, 0, 1, 2)
    (gradient,) = torch.autograd.grad(terms.logdet.sum() + smoothed.solved.sum(), tensors[0])
    assert bool(gradient.any()) == (0 not in batch)


def test_a_table_of_the_wrong_length_is_refused():
    level = Block([[1]], [[torch.ones(2)]], [[1]], [1])
    system = System([level], torch.arange(3), torch.ones(1), torch.ones(3, dtype=torch.bool))
    with pytest.raises(ValueError, match="has 2 values, where 3 are needed"):
        sequential.whiten(system, torch.ones(3, 1))


def test_nothing_of_a_system_outlives_it():
    tensors = inputs(9)
    system, targets = build(*tensors)
    sequential.integrate(system, targets, None).logdet.backward()
    sequential.smooth(system, targets, Readout(torch.arange(9), torch.ones(1, 1, 6))).mean.sum()
    storages = [weakref.ref(tensor.untyped_storage()) for tensor in (*tensors, system.rows, system.observed)]
    del tensors, system, targets
    gc.collect()
    assert not any(storage() is not None for storage in storages)
