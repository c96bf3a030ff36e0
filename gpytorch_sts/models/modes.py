"""The mode in which a model answers questions."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..operators.errors import raising_not_psd


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode for a while, in which a dropout layer, say, does nothing."""
    training = [module for module in model.modules() if module.training]
    for module in training:
        module.training = False
    try:
        with raising_not_psd():
            yield
    finally:
        for module in training:
            module.training = True
