"""ICEEMDAN (Colominas et al., doi:10.1016/j.bspc.2014.06.009) of trailing windows, split as ICIAL splits it."""

from functools import lru_cache

import numpy as np

from pvray.arrays import Floats
from pvray.features.decomposition.bridging import across_gaps
from pvray.features.decomposition.sifting import compiled, find_extrema, sift, zero_crossings

NOISE = 0.2
"""The added noise's standard deviation, over the signal's."""
CROSSING_RATE = 0.02
"""Zero crossings per step from which a mode counts as high-frequency."""


def iceemdan(signal: Floats, members: int, noise: float = NOISE) -> Floats:
    """[mode, time], the fastest first and the residue last. They sum to the signal."""
    return _decompose(np.array(signal, np.float64), noise_modes(len(signal), members), noise)


def high_and_low(signals: Floats, members: int, noise: float = NOISE, crossing_rate: float = CROSSING_RATE) -> Floats:
    """Split each of [row, time] into [row, time, 2]: its fast modes, and its slow modes with the residue."""
    added = noise_modes(signals.shape[1], members)
    return across_gaps(lambda rows: _split(rows, added, noise, crossing_rate), signals, 2)


@lru_cache(maxsize=16)
def noise_modes(length: int, members: int) -> Floats:
    """[mode, member, time], the modes of white noise. Every window gets the same ones, so results can be cached."""
    rest = np.random.default_rng(0).standard_normal((members, length))
    modes = np.zeros((length.bit_length(), members, length))
    for mode in modes:
        mode[:] = [sift(series) for series in rest]
        rest -= mode
    modes[0] /= np.maximum(modes[0].std(axis=1, keepdims=True), 1e-12)
    return modes


@compiled
def _decompose(signal: Floats, added: Floats, noise: float) -> Floats:
    modes = np.empty((len(added) + 1, len(signal)))
    residue, extrema, count = signal, np.empty(len(signal), np.int64), 0
    while count < len(added) and find_extrema(residue, extrema) >= 3:
        size, local_mean = noise * residue.std(), np.zeros(len(signal))
        for member in added[count]:
            noisy = residue + size * member
            local_mean += noisy - sift(noisy)
        local_mean /= added.shape[1]
        modes[count] = residue - local_mean
        residue, count = local_mean, count + 1
    modes[count] = residue
    return modes[: count + 1]


@compiled
def _split(signals: Floats, added: Floats, noise: float, crossing_rate: float) -> Floats:
    parts = np.empty((len(signals), signals.shape[1], 2))
    for row, signal in enumerate(signals):
        modes = _decompose(signal, added, noise)
        low = modes[-1]
        for mode in modes[:-1]:
            if zero_crossings(mode) < crossing_rate * len(signal):
                low += mode
        parts[row, :, 0], parts[row, :, 1] = signal - low, low
    return parts
