"""Power transforms of a positive series (Box and Cox, 1964), without the shift that would cost digits."""

from typing import NamedTuple

import numpy as np


class Transform(NamedTuple):
    name: str
    power: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values**self.power if self.power else np.log(values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return values
        with np.errstate(over="ignore"):
            return np.maximum(values, 0) ** (1 / self.power) if self.power else np.exp(values)

    def slope(self, value: float) -> float:
        return (self.power or 1) * value ** (self.power - 1)


LOG, NONE = Transform("log", 0.0), Transform("none", 1.0)
TRANSFORMS = {t.name: t for t in (LOG, Transform("cube root", 1 / 3), Transform("power 2/3", 2 / 3), NONE)}
