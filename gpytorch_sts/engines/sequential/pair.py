"""The filter for at most two states and one column, with the whole state in registers.

At this size the general loop spends most of its time on indices. Gradients still go through that loop.
"""

import math

import numpy as np

from .algebra import Array
from .compiler import inlined, over_series
from .packing import INITIAL, LOADING, NOISE, SHOCK, STATIONARY, TRANSITION, Layout
from .series import SEGMENT, Series, observed_length, select


def places(layout: Layout) -> Array:
    """``(section, i, j)`` to ``offset, stride``. Absent entries point at the first value, which is zero."""
    table = np.zeros((NOISE + 1, 2, 2, 2), np.uint64)
    for name in (TRANSITION, SHOCK, STATIONARY, INITIAL, LOADING, NOISE):
        for i, j, offset, stride in layout.entries[layout.sections[name] : layout.sections[name + 1]].tolist():
            if offset:
                table[name, 0 if name == LOADING else i, j] = offset, stride
    return table.reshape(-1, 8)


@inlined
def _read(values: Array, table: Array, name: int, n: int) -> tuple[float, float, float, float]:
    at, k = table[name], np.uint64(n)
    return values[at[0] + at[1] * k], values[at[2] + at[3] * k], values[at[4] + at[5] * k], values[at[6] + at[7] * k]


@over_series
def forward_pair(first: int, stop: int, table: Array, batch: Series, width: int, states: Array, logdets: Array) -> None:
    """As ``forward`` from the blocks' own initial state. ``d`` is ``P − C``, and ``u`` is ``P h``."""
    for b in range(first, stop):
        series, state = select(batch, b), states[b]
        values, m0, m1, product, previous = series.values, state[0, width], state[1, width], 1.0, 0.0
        c00, c01, _, c11 = _read(values, table, STATIONARY, 0)
        d00, d01, _, d11 = _read(values, table, INITIAL, 0)
        for n in range(observed_length(series)):
            a00, a01, a10, a11 = _read(values, table, TRANSITION, series.rows[n])
            q00, q01, _, q11 = _read(values, table, SHOCK, series.rows[n])
            e00, e01 = a00 * d00 + a01 * d01, a00 * d01 + a01 * d11
            d11 = (a10 * d00 + a11 * d01) * a10 + (a10 * d01 + a11 * d11) * a11 + q11
            d00, d01 = e00 * a00 + e01 * a01 + q00, e00 * a10 + e01 * a11 + q01
            m0, m1 = a00 * m0 + a01 * m1, a10 * m0 + a11 * m1
            if series.observed[n]:
                h0, h1, _, _ = _read(values, table, LOADING, n)
                noise = _read(values, table, NOISE, n)[0]
                u0, u1 = (d00 + c00) * h0 + (d01 + c01) * h1, (d01 + c01) * h0 + (d11 + c11) * h1
                variance, error = noise + h0 * u0 + h1 * u1, series.targets[n, 0] - h0 * m0 - h1 * m1
                k0, k1, deviation = u0 / variance, u1 / variance, math.sqrt(variance)
                d00, d01, d11, m0, m1 = d00 - k0 * u0, d01 - k0 * u1, d11 - k1 * u1, m0 + k0 * error, m1 + k1 * error
                if variance > 1e4 * noise:  # Joseph's form
                    u0 = noise * k0 - (d00 + c00) * h0 - (d01 + c01) * h1
                    u1 = noise * k1 - (d01 + c01) * h0 - (d11 + c11) * h1
                    along = 0.5 * (h0 * u0 + h1 * u1)
                    u0, u1 = u0 - along * k0, u1 - along * k1
                    d00, d01, d11 = d00 + 2 * k0 * u0, d01 + k0 * u1 + k1 * u0, d11 + 2 * k1 * u1
                series.innovations[n, 0] = error / deviation
                if not 0.0 < variance < math.inf or (noise == 0.0 and variance < 1e-15 * previous):
                    logdets[b] = math.nan
                product, previous = product * deviation, variance
                if not 1e-100 < product < 1e100:
                    logdets[b], product = logdets[b] + 2.0 * math.log(product), 1.0
            if n % SEGMENT == 0:  # keep clear of denormal numbers
                d00, d01, d11 = d00 * (abs(d00) > 1e-140), d01 * (abs(d01) > 1e-140), d11 * (abs(d11) > 1e-140)
                m0, m1 = m0 * (abs(m0) > 1e-140), m1 * (abs(m1) > 1e-140)
        logdets[b] += 2.0 * math.log(product)
        state[0, 0], state[0, 1], state[1, 0], state[1, 1] = d00 + c00, d01 + c01, d01 + c01, d11 + c11
        state[0, width], state[1, width] = m0, m1
