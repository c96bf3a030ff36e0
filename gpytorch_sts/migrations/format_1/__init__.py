"""The tables for format 1."""

MOVED: dict[str, str] = {}
"""From each ``"module:name"`` that a pickle may hold, and that is no longer there, to what stands in for it."""

UPGRADES: dict[str, str] = {}
"""From the name of a ``Saved`` class to the function that brings its state to format 2."""
