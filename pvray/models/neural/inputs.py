"""From windows to batches, by the same code in training and in forecasting."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from pvray.arrays import Floats, Ints
from pvray.features.flat import past_names
from pvray.features.layout import Layout
from pvray.features.rows import row_names, rows
from pvray.features.windows import Windows, static_names, underived
from pvray.models.neural.batch import Batch
from pvray.models.neural.replicas import Replicas
from pvray.models.neural.scaling import Scaler

_SECONDS_PER_DEGREE = 240
_SAMPLED_STEPS = 40_000
_WINDOWS_AT_ONCE = 256


def step_names(layout: Layout) -> list[str]:
    """Name the columns of the tabular rows that change from step to step."""
    static = static_names(layout)
    return [name for name in row_names(layout) if name not in static]


class Inputs(nn.Module):
    """The scaling of a network's inputs. `parts` is a decomposition of the past, [window, lookback, part]."""

    def __init__(self, layout: Layout, lookback: int, parts: int) -> None:
        super().__init__()
        self.lookback = lookback
        self.clear_channel = len(past_names(layout)) - 1
        self.per_step = np.flatnonzero(np.isin(row_names(layout), step_names(layout)))
        self.per_window = np.flatnonzero(np.isin(row_names(layout), static_names(layout)))
        self.past = Scaler(len(past_names(layout)) + parts)
        self.future = Scaler(len(self.per_step))
        self.static = Scaler(len(static_names(layout)))

    def widths(self) -> tuple[int, int, int]:
        """Return the last axes of a batch's past, future and static inputs."""
        return len(self.past.mean) + 1, len(self.future.mean) + 1, 2 * len(self.static.mean)

    def learn(self, windows: Windows, parts: Floats | None, replicas: Replicas) -> None:
        sample = torch.randperm(len(windows))[: _SAMPLED_STEPS // self.lookback].numpy()
        self.past.learn(self._raw_past(underived(windows)[sample], None if parts is None else parts[sample]), replicas)
        table, daytime = rows(windows), np.argwhere(windows.daytime())
        window, step = daytime[torch.randperm(len(daytime))[:_SAMPLED_STEPS].numpy()].T
        self.future.learn(self._tensor(table[window, step][:, self.per_step]), replicas)
        self.static.learn(self._tensor(table[:, 0, self.per_window]), replicas)

    def batch(self, windows: Windows, parts: Floats | None) -> Batch:
        return Batch(self._scaled_past(self._raw_past(windows, parts)), *self._future_covariates(windows))

    def batches(self, windows: Windows, parts: Floats | None) -> Callable[[Tensor], Batch]:
        """Scale everything once, and return a function that gathers the batch of the windows at some positions."""
        pasts, future_covariates = self._pasts(windows, parts), self._future_covariates(windows)
        return lambda chosen: Batch(pasts(chosen), *(values.index_select(0, chosen) for values in future_covariates))

    def continued(self, batch: Batch, power: Tensor) -> Tensor:
        """Return `batch.past` moved on over its targets, as if `power` [window, step] alone had been measured."""
        raw = power.new_full((*power.shape, len(self.past.mean)), torch.nan)
        raw[..., 0], raw[..., self.clear_channel] = power, batch.clear_power
        return torch.cat([batch.past, self._scaled_past(raw)], 1)[:, -self.lookback :]

    def _pasts(self, windows: Windows, parts: Floats | None) -> Callable[[Tensor], Tensor]:
        """Pasts overlap, so they are cut from one flat array.

        Only the newest steps are held for each window, since a gap there may not have been filled by its issue time.
        """
        unsettled = max(int(windows.flat.delay.max()), 1)
        if parts is not None or unsettled >= self.lookback or windows.denied().any():
            whole = self._scaled_past(self._raw_past(windows, parts))
            return lambda chosen: whole.index_select(0, chosen)
        newest, flat = self._scaled_past(self._tensor(windows.past(unsettled))), self._tensor(windows.flat.past.copy())
        if not windows.layout.recent_power:
            flat[:, : self.clear_channel] = torch.nan
        overlapping = self._scaled_past(flat).unfold(0, self.lookback, 1).mT.flatten(1)
        starts = self._tensor(windows.index["origin"] + 1 - self.lookback)

        def gather(chosen: Tensor) -> Tensor:
            past = overlapping.index_select(0, starts[chosen]).unflatten(1, (self.lookback, -1))
            past[:, -unsettled:] = newest.index_select(0, chosen)
            return past

        return gather

    def _future_covariates(self, windows: Windows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the fields of a batch that follow `past`."""
        table = rows(windows)
        static = self._tensor(table[:, 0, self.per_window])
        east = windows.per_site(lambda site: round(site.longitude * _SECONDS_PER_DEGREE)).astype(np.int64)
        index = windows.index
        origin = index["first_time"] - (index["first"] - index["origin"]) * windows.layout.step_seconds
        return (
            self._scaled_future(table),
            torch.cat([self.static(static), static.isnan()], -1),
            self._tensor(windows.solar("clear_power")),
            self._tensor(origin + east[:, 0]),
        )

    def _scaled_future(self, table: Floats) -> Tensor:
        """Scaling makes several copies, so a training set goes a few windows at a time."""
        scaled = self.future.mean.new_empty((*table.shape[:2], len(self.per_step) + 1))
        for start in range(0, len(table), _WINDOWS_AT_ONCE):
            some = slice(start, start + _WINDOWS_AT_ONCE)
            raw = self._tensor(table[some].take(self.per_step, axis=-1))
            scaled[some, :, :-1], scaled[some, :, -1] = self.future(raw), raw.isnan().mean(-1, dtype=raw.dtype)
        return scaled

    def _raw_past(self, windows: Windows, parts: Floats | None) -> Tensor:
        past = windows.past(self.lookback)
        return self._tensor(past if parts is None else np.concatenate([past, parts], axis=-1))

    def _scaled_past(self, raw: Tensor) -> Tensor:
        return torch.cat([self.past(raw), raw[..., :1].isnan()], -1)

    def _tensor(self, values: Floats | Ints) -> Tensor:
        # Arrays from a shared object store are read-only, which torch does not support.
        return torch.from_numpy(np.require(values, requirements=("C", "W"))).to(self.past.mean.device)
