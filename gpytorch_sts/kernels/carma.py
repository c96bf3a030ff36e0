"""Autoregressive moving averages in continuous time."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block, Entry
from ..foundation.arguments import as_float64
from ..foundation.tensors import take
from ..processes.component import Values
from .constraints import Free, Stable
from .functions import distinct, in_pieces, times_power
from .parameters import Variance
from .polynomials import after_one, companion, padded, routh_ratios, squared_modulus
from .rational import Form, RationalKernel, Vector
from .starts.carma import carma_ar, carma_ma, carma_variance

_MOST_DERIVATIVES = 12
"""Up to this order the state is the derivatives of a process. Past it, they are so alike that digits would be lost."""
_TEMPORARIES = 60
"""Copies of its result that a matrix exponential, or a long run of squarings, needs for the gradient."""
_TAYLOR_TERMS = 15
"""For the exponential of a matrix of norm ½, the next term is below rounding."""
_MOST_STEPS = 2.0**62
"""The largest count of short steps that an integer holds."""


class _Denominator(Vector):
    """At a high order the mathematics receives the Routh ratios, from which the coefficients would only be rounded."""

    def for_process(self, kernel: Any) -> tuple[str, Tensor]:
        if kernel.order[0] > _MOST_DERIVATIVES and self.is_standard(kernel):
            return "ratios", Stable.ratios(self.raw(kernel))
        return super().for_process(kernel)


class CARMAKernel(RationalKernel):
    r"""An autoregressive moving average in continuous time, which takes any times.

    It is the stationary solution of $a(D) x = b(D) e$, where $D$ is the derivative in time, $e$ is white noise of
    intensity $\sigma^2$, and

    $$a(s) = s^p + a_1 s^{p-1} + \dots + a_p, \qquad b(s) = 1 + b_1 s + \dots + b_q s^q, \qquad p > q.$$

    It stays stable as it is learned, and is right at and near repeated roots.

    Args:
        ar: The coefficients $a$, `(p,)` or `(*batch, p)`. Every root of $a(s)$ must have a negative real part.
        ma: The coefficients $b$, `(q,)` or `(*batch, q)`. They are zero by default.
        order: `(p, q)`, which is needed when neither `ar` nor `ma` is given.
        variance: $\sigma^2$: a number, or `(*batch,)`. It is 1 by default. It is not the variance of $x$.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        oscillator = sts.CARMAKernel(ar=[0.2, 1.0], ma=[0.5])
        print(oscillator(torch.tensor([0.0, 3.1, 6.3])).to_dense())
        print(oscillator.spectral_density([0.5, 1.0, 2.0]))
        ```
    """

    label = "carma"

    ar = _Denominator(
        Stable, "stationary (all roots of sᵖ + ar[1] sᵖ⁻¹ + … + ar[p] with negative real parts)", carma_ar
    )
    ma = Vector(Free, "finite", carma_ma)
    variance = Variance(carma_variance)

    def _checked(self, name: str, value: Any) -> Any:
        value = super()._checked(name, value)
        if name == "order" and value[0] <= value[1]:
            raise ValueError(f"CARMAKernel needs order=(p, q) with p > q, not {value}: give ar more values than ma.")
        return value

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return _autocovariance(self._form(p), (s - t).abs())

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        form = self._form(p)

        def over(gap: Tensor) -> Tensor:
            return torch.matrix_exp(form.dynamics[..., None, :, :] * gap[..., None, None])

        transition = in_pieces(over, gap, numbers_each=_TEMPORARIES * form.dynamics.numel(), dim=-3)
        unseen = self.order[0] - self.order[1] - 1
        loading: list[Entry] = [*[0.0] * unseen, *form.loading.split(1, -1)[unseen:-1]]
        loading.append(1.0 if self.order[0] <= _MOST_DERIVATIVES else form.loading[..., -1:])
        return [Block(transition, shock=None, initial=form.stationary[..., None, :, :], loading=loading)]

    def spectral_density(self, omega: Any) -> Tensor:
        r"""The spectrum, $S(\omega) = \sigma^2 |b(i\omega) / a(i\omega)|^2$.

        $k(\tau)$ is the integral of $S(\omega) \cos(\omega\tau) / 2\pi$ over all $\omega$.

        Args:
            omega: Angular frequencies `(F,)`, in radians per unit of time.

        Returns:
            A tensor `(*batch, F)`.
        """
        variance = self.variance[..., None]
        z = 1j * as_float64(omega, "omega").to(variance.device)
        ratio = squared_modulus(after_one(self.ma), z) / squared_modulus(after_one(self.ar).flip(-1), z)
        return (variance * ratio).to(variance.dtype)

    def _form(self, p: Values) -> Form:
        if self.order[0] <= _MOST_DERIVATIVES:
            return _derivatives(p.ar, p.ma, p.variance)
        ratios = p.ratios if hasattr(p, "ratios") else routh_ratios(p.ar)
        return _ladder(ratios, p.ma, p.variance)


# Both forms are built on the pure autoregression y, with a(D) y = e, of which the output is b(D) y.


def _derivatives(ar: Tensor, ma: Tensor, variance: Tensor) -> Form:
    """The state is the derivatives of y, highest first, in a time that is scaled to make their sizes alike."""
    order = ar.shape[-1]
    rate = ar[..., -1:].detach() ** (1 / order)
    powers = torch.arange(order, device=ar.device)
    scaled_ar = ar / rate ** (powers + 1)
    stationary = _covariance_of_derivatives(scaled_ar) * (variance / rate ** (2 * order - 1))[..., None]
    loading = padded(ma, order, leading=1.0) * rate**powers
    return Form(companion(-scaled_ar) * rate[..., None], stationary.flip(-2, -1), loading.flip(-1))


def _covariance_of_derivatives(ar: Tensor) -> Tensor:
    """Of y, y′, …, for noise of unit intensity.

    The i-th and the j-th are uncorrelated if i + j is odd. Otherwise their covariance is (−1)ⁱ⁻ⁿ vₙ, where vₙ is the
    variance of the n-th, with n = (i + j) / 2. The covariance of the i-th with a(D) y = e is ½ for the highest and
    zero for the others, which gives p equations for the p variances.
    """
    order = ar.shape[-1]
    column = torch.arange(order, device=ar.device)
    row = column[:, None]
    rising = torch.nn.functional.pad(after_one(ar).flip(-1), (order, order))  # a's coefficients, between zeros
    equations = rising[..., order + 2 * column - row] * _sign(row - column)
    variances = torch.linalg.inv_ex(equations).inverse[..., -1] / 2
    middle = (row + column) // 2
    return variances[..., middle] * (_sign(row - middle) * ((row + column) % 2 == 0))


def _sign(exponents: Tensor) -> Tensor:
    """(−1)ⁿ"""
    return 1 - 2 * (exponents % 2)


def _ladder(ratios: Tensor, ma: Tensor, variance: Tensor) -> Form:
    """Schwarz's form: a chain of states that are independent and alike in size, at any order.

    The noise drives the first state, which fades at the rate β₁. States k − 1 and k turn into each other at the rate
    √βₖ. The last state is y times the product of those rates.
    """
    order = ratios.shape[-1]
    fading = ratios[..., :1]
    turning = ratios[..., 1:].sqrt()
    drift = turning.diag_embed(-1) - turning.diag_embed(1) - padded(fading, order).diag_embed()
    identity = torch.eye(order, dtype=ratios.dtype, device=ratios.device)
    stationary = identity * (variance / (2 * fading))[..., None]

    derivative = identity[-1] / turning.prod(-1, keepdim=True)  # the loadings of y, y′, … in turn
    loading = derivative
    for coefficient in ma.unbind(-1):
        derivative = (derivative[..., None, :] @ drift)[..., 0, :]
        loading = loading + coefficient[..., None] * derivative
    return Form(drift, stationary, loading)


def _autocovariance(form: Form, lags: Tensor) -> Tensor:
    """h exp(F τ) P hᵀ, without a matrix for each lag.

    A lag is n short steps δ and a share r of one more. The covariance is then a polynomial in r, whose coefficients
    h exp(F δ)ⁿ (F δ)ʲ P hᵀ / j! are shared by all the lags with the same n.
    """
    steps_a_unit = 2 * form.dynamics.detach().abs().sum(-1).amax(-1, keepdim=True)
    short_drift = form.dynamics / steps_a_unit[..., None]
    short_transition = torch.matrix_exp(short_drift)
    terms = [form.cross.mT]
    for power in range(1, _TAYLOR_TERMS):
        terms.append(short_drift @ terms[-1] / power)
    taylor = torch.cat(terms, -1)

    def coefficients_after(counts: Tensor) -> Tensor:
        return times_power(form.loading[..., None, :], short_transition, counts[:, None]) @ taylor

    steps = (lags * steps_a_unit).clamp_max(_MOST_STEPS)
    whole = steps.detach().nan_to_num().floor()
    counts, places = distinct(whole.long())
    coefficients = in_pieces(coefficients_after, counts, numbers_each=_TEMPORARIES * form.cross.numel(), dim=-2)
    share = steps - whole
    covariance = torch.zeros_like(share)
    for coefficient in reversed(coefficients.unbind(-1)):
        covariance = covariance * share + take(coefficient, places)
    return covariance
