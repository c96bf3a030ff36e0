"""The settings of torch under which this layer computes."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """Without gradients, and on the CPU, where the arrays are, whatever the default device. It also decorates."""
    is_default = torch.get_default_device().type == "cpu"  # a device's context slows every call of torch
    device = contextlib.nullcontext() if is_default else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), device:
        yield
