"""The Fourier synchrosqueezed transform of trailing windows, computed by ssqueezepy."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pvray.arrays import Floats
from pvray.features.decomposition.bridging import across_gaps

_ROWS_AT_ONCE = 512


def fsst(signals: Floats, frame: int) -> NDArray[np.complexfloating[Any, Any]]:
    """From [row, time] to [row, time, frequency], in `frame // 2 + 1` even steps from 0 to half a cycle per step."""
    os.environ.setdefault("SSQ_PARALLEL", "0")  # or it starts a thread for every core of the machine
    from ssqueezepy import ssq_stft

    # Rows are mirrored at their ends and joined, since one long call is much faster than many short ones.
    # No frame that is kept reaches into another row.
    margin = frame // 2
    padded = np.pad(signals, ((0, 0), (margin, margin)), mode="reflect")
    squeezed = ssq_stft(padded.ravel(), n_fft=frame, dtype="float64", preserve_transform=False)[0]
    return squeezed.T.reshape(*padded.shape, -1)[:, margin:-margin]


def channel_count(frame: int) -> int:
    return 2 * (frame // 2 + 1)


def fsst_channels(signals: Floats, frame: int) -> Floats:
    """From [row, time] with gaps to [row, time, channel]: the transform's real parts, then its imaginary parts."""

    def channels(rows: Floats) -> Floats:
        squeezed = fsst(rows, frame)
        return np.concatenate([squeezed.real, squeezed.imag], axis=-1)

    batches = np.array_split(signals, len(signals) // _ROWS_AT_ONCE + 1)
    return np.concatenate([across_gaps(channels, batch, channel_count(frame)) for batch in batches])
