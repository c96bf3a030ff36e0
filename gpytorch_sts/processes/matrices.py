"""Small matrices that several components use."""

from torch import Tensor

from ..engines.system import Entry, Matrix


def diagonal(first: Entry, second: Entry) -> Matrix:
    return [[first, 0], [0, second]]


def rotation(cos: Tensor, sin: Tensor) -> Matrix:
    return [[cos, sin], [-sin, cos]]
