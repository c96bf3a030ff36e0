"""Pickles that carry their format, so that later releases can bring them up to date."""

import pkgutil
from typing import Any, ClassVar

FORMAT = 2
"""Of the pickles that this release writes. Those of format 1 carry no number."""

upgrades: dict[tuple[int, str], str] = {}
"""For a format and the name of a class, ``"module:function"``. The ``migrations`` package fills this in.

The function takes the empty object and its saved state, and changes the state in place to that of the next format.
"""


class Saved:
    """The base of every class whose instances users may pickle or copy."""

    _caches: ClassVar[tuple[str, ...]] = ()
    """Attributes that are left out of a pickle or a copy. The class must make them again when it misses them."""

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in self._caches}
        return {**state, "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        saved_format = state.pop("_format", 1)
        if saved_format > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {saved_format}, and this release of gpytorch_sts "
                f"reads formats up to {FORMAT}. Upgrade the package to open it."
            )
        names = [cls.__name__ for cls in reversed(type(self).__mro__) if cls.__module__.startswith("gpytorch_sts.")]
        for old_format in range(saved_format, FORMAT):
            for name in names:
                if (old_format, name) in upgrades:
                    pkgutil.resolve_name(upgrades[old_format, name])(self, state)
        vars(self).update(state)
