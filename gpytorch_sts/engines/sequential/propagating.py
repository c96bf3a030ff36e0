"""``Engine.propagate``: the signal that some shocks produce."""

import numpy as np
import torch
from torch import Tensor

from .. import scan
from ..system import System
from .autograd import Derivative, Gradients, differentiable
from .layouts import series_stretches
from .loops.propagating import run_propagation, run_propagation_adjoint
from .packing import Packed, batched_tensor, flat_array
from .runs import Needs, Run


def propagate(system: System, shocks: Tensor) -> Tensor:
    batch = shocks.shape[:-3]
    packed = Packed(system, batch, None)
    run = Run(packed, series_stretches(packed.series, 1, 0, packed.points), 0, Needs())
    states = flat_array(shocks, batch, 3).copy()
    signals = np.zeros((packed.series, packed.points, shocks.shape[-1]))
    run_propagation(packed.series, run.works, run.model, run.layout.segments, states, signals)
    learns_shocks = shocks.requires_grad and torch.is_grad_enabled()

    def adjoint(signal_gradient: Tensor) -> Gradients:
        ledger = run.new_ledger()
        state_gradients = np.zeros_like(states)
        arguments = (states, flat_array(signal_gradient, batch, 2), state_gradients, ledger.addresses)
        run_propagation_adjoint(packed.series, run.works, run.model, run.layout.segments, *arguments)
        gradients = ledger.totals()
        return [*gradients, batched_tensor(state_gradients, batch)] if learns_shocks else gradients

    def in_torch(system: System, shocks: Tensor) -> list[Tensor]:
        return [scan.propagate(system, shocks)]

    derivative = Derivative([*packed.learned, *[shocks] * learns_shocks], adjoint, in_torch, (system, shocks))
    return differentiable([batched_tensor(signals, batch)], derivative)[0]
