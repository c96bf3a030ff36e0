"""``Engine.whiten``: the innovations of every point."""

from functools import partial

import numpy as np
from torch import Tensor

from .. import scan
from ..system import System, Whitened
from .autograd import Derivative, Gradients, differentiable
from .filtered import Filtered, Task
from .loops.data import Start
from .loops.filter_adjoint import seed_innovations
from .packing import Packed, batched_tensor, flat_array
from .runs import gradient_needs
from .starts import first_pairs, start_of, sum_seeds
from .windows import filter_points


def whiten(system: System, targets: Tensor) -> Whitened:
    batch = targets.shape[:-2]
    columns = targets.shape[-1]
    packed = Packed(system, batch, targets)
    needs = gradient_needs(packed)
    needs = needs._replace(record=needs.way_back)
    innovations = np.zeros((packed.series, packed.points, columns))
    task = Task(packed, columns, needs, partial(first_pairs, system), start_of(system), innovations=innovations)
    filtered = filter_points(task, 0, packed.observed_lengths())

    if len(packed.pattern.stationary):
        filtered.run.filter(filtered.end, range(0), Start(stationary=1.0))
    last = filtered.last_pairs()[:, : packed.size]
    mean = batched_tensor(last[..., packed.size : packed.size + columns], batch)
    covariance = batched_tensor(last[..., : packed.size], batch)
    results = batched_tensor(innovations, batch), batched_tensor(filtered.sums()[:, 0].copy(), batch)
    derivative = Derivative(packed.learned, partial(_adjoint, filtered), scan.whiten, (system, targets))
    innovations_tensor, logdet = differentiable(results, derivative)
    return Whitened(innovations_tensor, logdet, mean, covariance)


def _adjoint(filtered: Filtered, innovations_gradient: Tensor | None, logdet_gradient: Tensor | None) -> Gradients:
    run = filtered.run
    ledger = run.new_ledger()
    seeds = run.no_seeds._replace(sums=sum_seeds(run, None, logdet_gradient))
    if innovations_gradient is not None:
        seeds = seeds._replace(record=run.layout.record(zeroed=True))
        gradient = flat_array(innovations_gradient, run.packed.batch, 2)
        seed_innovations(run.layout.groups, run.works, run.model, gradient, run.history.record, seeds.record)
    filtered.undo(seeds, ledger.addresses)
    return ledger.totals()
