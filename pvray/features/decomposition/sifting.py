"""Compiled sifting, the core of empirical mode decomposition (Huang et al., doi:10.1098/rspa.1998.0193).

Extrema, mirrored ends and splines follow PyEMD, which the tests compare with.
"""

import numba
import numpy as np

from pvray.arrays import Floats, Ints

MAX_SIFTS = 100
_MIRRORED = 4
_SETTLED = 0.2  # the most energy that the last sift may remove, as a share

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@compiled
def sift(signal: Floats) -> Floats:
    """Return the fastest mode of a signal, or zeros if it has too few extrema to hold one."""
    length = len(signal)
    mode, mean = signal.copy(), np.empty(length)
    extrema = np.empty(length, np.int64)
    knots, work = np.empty(length + _MIRRORED, np.int64), np.empty((4, length + _MIRRORED))
    count = find_extrema(mode, extrema)
    for _ in range(MAX_SIFTS):
        if count < 3:
            return np.zeros(length)
        mean[:] = 0
        straddles = True
        for side in range(2):
            used = _place_knots(mode, extrema[:count], side, knots, work[0])
            sign = 1 if mode[extrema[side]] > mode[extrema[side + 1]] else -1
            for knot in range(used):
                straddles &= sign * work[0, knot] >= 0
            _add_spline(knots[:used], work, mean)
        removed = energy = 0.0
        for at in range(length):
            energy += mode[at] ** 2
            removed += (mean[at] / 2) ** 2
            mode[at] -= mean[at] / 2
        count = find_extrema(mode, extrema)
        if straddles and removed < _SETTLED * energy and abs(count - zero_crossings(mode)) < 2:
            break
    return mode


@compiled
def find_extrema(signal: Floats, extrema: Ints) -> int:
    """Write the positions of the maxima and minima, which alternate, and count them. A plateau's is its middle."""
    count, since, before = 0, 0, 0.0
    for at in range(1, len(signal)):
        slope = signal[at] - signal[at - 1]
        if slope != 0:
            extrema[count] = (since + at - 1) // 2
            count += slope * before < 0
            since, before = at, slope
    return count


@compiled
def zero_crossings(signal: Floats) -> int:
    count = 0
    for at in range(1, len(signal)):
        count += (signal[at] < 0) != (signal[at - 1] < 0)
    return count


@compiled
def _place_knots(signal: Floats, extrema: Ints, side: int, knots: Ints, values: Floats) -> int:
    """Lay out every other extremum from `side` on, between their mirror images, and count the knots."""
    used = _mirror(signal, extrema, 0, side, knots, values, 0)
    if used == 2:
        knots[0], knots[1], values[0], values[1] = knots[1], knots[0], values[1], values[0]
    for at in range(side, len(extrema), 2):
        knots[used], values[used] = extrema[at], signal[extrema[at]]
        used += 1
    return _mirror(signal, extrema[::-1], len(signal) - 1, (len(extrema) - 1 - side) % 2, knots, values, used)


@compiled
def _mirror(signal: Floats, inward: Ints, edge: int, side: int, knots: Ints, values: Floats, used: int) -> int:
    """Append up to two knots outward from one edge, by Rilling's rule. `inward` lists the extrema from that edge."""
    nearest, second = inward[0], inward[1]
    axis, first, last = edge, 0, min(_MIRRORED, len(inward)) - 1
    if (signal[edge] - signal[second]) * (signal[nearest] - signal[second]) <= 0:
        # The edge overshoots the second extremum, and so counts as one of its kind.
        last = 2
        if side == 1:
            knots[used], values[used] = edge, signal[edge]
            used += 1
    else:
        farthest = min(_MIRRORED, len(inward) - 1)
        if abs(inward[farthest - 1] - nearest) >= abs(nearest - edge):
            axis, first, last = nearest, 1, farthest
    for at in range(first, last + 1):
        if at % 2 == side:
            knots[used], values[used] = 2 * axis - inward[at], signal[inward[at]]
            used += 1
    return used


@compiled
def _add_spline(knots: Ints, work: Floats, total: Floats) -> None:
    """Add the not-a-knot cubic spline through the values in `work[0]`; through three knots, the natural one."""
    values, slope, bend, upper = work[0], work[1], work[2], work[3]
    last = len(knots) - 1
    for at in range(last):
        slope[at] = (values[at + 1] - values[at]) / (knots[at + 1] - knots[at])

    # The second derivatives solve a tridiagonal system, with the end conditions folded into its outer rows.
    bend[0] = bend[last] = upper[0] = 0
    for at in range(1, last):
        left, right = float(knots[at] - knots[at - 1]), float(knots[at + 1] - knots[at])
        below, middle, above = left, 2 * (left + right), right
        if last > 2 and at == 1:
            middle, above = middle + left * (left + right) / right, right - left**2 / right
        if last > 2 and at == last - 1:
            middle, below = middle + right * (left + right) / left, left - right**2 / left
        pivot = 1 / (middle - below * upper[at - 1])
        upper[at] = above * pivot
        bend[at] = (6 * (slope[at] - slope[at - 1]) - below * bend[at - 1]) * pivot
    for at in range(last - 2, 0, -1):
        bend[at] -= upper[at] * bend[at + 1]
    if last > 2:
        bend[0] = bend[1] + (bend[1] - bend[2]) * (knots[1] - knots[0]) / (knots[2] - knots[1])
        reach = (knots[last] - knots[last - 1]) / (knots[last - 1] - knots[last - 2])
        bend[last] = bend[last - 1] + (bend[last - 1] - bend[last - 2]) * reach

    for at in range(last):
        width = knots[at + 1] - knots[at]
        linear = slope[at] - width * (2 * bend[at] + bend[at + 1]) * (1 / 6)
        square, cubic = bend[at] / 2, (bend[at + 1] - bend[at]) / (6 * width)
        for time in range(max(knots[at], 0), min(knots[at + 1] + (at == last - 1), len(total))):
            offset = time - knots[at]
            total[time] += values[at] + offset * (linear + offset * (square + offset * cubic))
