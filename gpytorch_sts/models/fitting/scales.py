"""The scales of a data set, from which parameters start."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...foundation.tensors import take

_NEIGHBOURS = 8


def _positive(value: Tensor, otherwise: Tensor | float) -> Tensor:
    return torch.where(value > 0, value, otherwise)


class Scales:
    """Of ``targets (*batch, N)`` at ``times``. Every attribute is ``(*batch, 1)``, positive except ``centre``."""

    def __init__(self, times: Tensor, targets: Tensor) -> None:
        times, targets = torch.broadcast_tensors(times.detach().double().cpu(), targets.detach().double().cpu())
        order = times.masked_fill(targets.isnan(), torch.inf).argsort(dim=-1, stable=True)
        self._y = y = take(targets, order)  # in time order, with the missing ones last
        self._t = t = take(times, order).masked_fill(y.isnan(), torch.nan)
        self._periodograms: dict[bool, tuple[Tensor, Tensor]] = {}
        self.count = (~y.isnan()).sum(-1, keepdim=True).clamp_min(1)
        self.last = take(t, self.count - 1).nan_to_num()
        self.span = _positive(self.last - t[..., :1], 1.0)
        gaps, changes = t.diff(prepend=t[..., :1]), y.diff(prepend=y[..., :1] * torch.nan)
        usual = gaps.masked_fill(gaps < 1e-7 * self.span / self.count, torch.nan).nanmedian(-1, keepdim=True).values
        self.spacing = _positive(usual, 1.0)

        self.centre = y.nanmean(-1, keepdim=True).nan_to_num()
        self.level = _positive(y.square().nanmean(-1, keepdim=True), 1.0)
        self.spread = _positive((y - self.centre).square().nanmean(-1, keepdim=True), 1e-6 * self.level)
        wiggle = (changes - changes.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True) / 2
        self.change = torch.where(wiggle > 1e-20 * self.level, wiggle, 1e-2 * self.spread)

    def variance(self, start: str, origin: float, regressors: Tensor | float) -> Tensor:
        """A variance of the named kind; ``regressors`` is the mean square of the regressors that it multiplies."""
        walk = self.change / self.spacing
        return {
            "level": lambda: self.level,
            "spread": lambda: self.spread,
            "change": lambda: self.change,
            "noise": lambda: self.change / 2,
            "slope": lambda: self.spread / torch.maximum(self.last - origin, self.span) ** 2,
            "walk": lambda: walk / 3,
            "slope_walk": lambda: walk / 300 / self.spacing**2,
            "season_walk": lambda: walk / 1000,
            "season_shock": lambda: self.change / 30,
            "coefficient": lambda: self.spread / regressors,
            "coefficient_walk": lambda: walk / 30 / regressors,
        }[start]()

    @property
    def memory(self) -> Tensor:
        """A time over which things change: between the spacing and the span."""
        return (self.spacing * self.span).sqrt()

    def _detrended(self, local: bool) -> Tensor:
        """The data less a straight line: one through all of them, or for each point one through its neighbours."""
        t, y = self._t - self._t.nanmean(-1, keepdim=True), self._y - self.centre
        if not local:
            return y - t * (t * y).nansum(-1, True) / _positive(t.square().nansum(-1, True), 1.0)
        sums = torch.zeros(5, *y.shape, dtype=y.dtype, device=y.device)
        for shift in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
            dt, dy = (
                pad(v, (_NEIGHBOURS,) * 2, value=torch.nan).narrow(-1, _NEIGHBOURS + shift, y.shape[-1]) - v
                for v in (t, y)
            )
            sums += torch.stack([dt * 0 + 1, dt, dt * dt, dy, dt * dy]).nan_to_num()
        count, first, second, total, cross = sums
        return (first * cross - second * total) / _positive(count * second - first**2, torch.inf)

    def _power(self, local: bool) -> tuple[Tensor, Tensor]:
        """Frequencies, and the periodogram of the detrended data, with times rounded to a fine grid."""
        if local not in self._periodograms:
            t, y = (self._t - self._t[..., :1]).nan_to_num(), self._detrended(local).nan_to_num()
            width = torch.maximum(self.spacing, self.span / self.count / 8) / 2
            bins = (t / width).round().long()
            length = 4 * 2 ** max(int(bins.max()), 8).bit_length()
            power = torch.fft.rfft(y.new_zeros(*y.shape[:-1], length).scatter_add(-1, bins, y)).abs().square()
            frequency = torch.arange(power.shape[-1], device="cpu") / (length * width)
            self._periodograms[local] = frequency, power * ((frequency > 1 / self.span) & (frequency < 1 / (4 * width)))
        return self._periodograms[local]

    def period(self, rank: int, view: str) -> Tensor:
        """The period of a peak of the periodogram, counting from the highest.

        A wandering level hides peaks in the ``"plain"`` view. The ``"differenced"`` one finds them on regular times,
        and the ``"local"`` one on irregular times too, unless they are long.
        """
        frequency, power = self._power(view == "local")
        power = power * frequency**2 if view == "differenced" else power
        where = power.argmax(-1, keepdim=True)
        for _ in range(rank):
            found = take(frequency, where)
            power = power * ((frequency - found).abs() > torch.maximum(1.5 / self.span, 0.05 * found))
            where = power.argmax(-1, keepdim=True)
        return torch.where(where > 0, 1 / take(frequency, where), 4 * self.spacing)
