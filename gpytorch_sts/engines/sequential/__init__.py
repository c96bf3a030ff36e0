"""The compiled engine for the CPU: passes over the points in order, with O(N d²) work.

- ``integrating``, ``whitening``, ``smoothing`` and ``propagating`` each carry out one call of the engine.
- ``packing`` and ``patterns`` describe a system to the loops. ``layouts`` decides which series share the SIMD lanes.
- ``runs`` owns the memory of one pass, and ``filtered`` is a pass that has been made.
- Three shortcuts build on those: ``windows`` for a long series, ``settled`` and ``leaps`` for one that is also complete
  and evenly spaced, and ``heads`` for a flat prior.
- ``loops`` has the recursions, each with its equations and its adjoint. ``machine`` has what they need from numba.

Second derivatives come from running the scan engine in the backward pass.
"""

from .integrating import integrate
from .propagating import propagate
from .smoothing import smooth, smooth_in_pieces
from .whitening import whiten

__all__ = ["integrate", "propagate", "smooth", "smooth_in_pieces", "whiten"]
