"""Weather forecasts that come in runs."""

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.features.columns import stack
from pvray.features.layout import Layout, margin_steps
from pvray.features.schedule import Issues
from pvray.features.timeline import Timeline, forecast_features
from pvray.features.weather import weather_names
from pvray.sky import Sky, sky


def newest_runs(timeline: Timeline, layout: Layout, issues: Issues) -> tuple[Floats, Ints]:
    """Give each window the weather that was the newest at its own issue time."""
    assert timeline.runs is not None
    site, step, before = timeline.site, layout.step_seconds, layout.steps_per_day
    count = before + layout.steps + margin_steps(step)
    time = issues.first[:, None] + np.arange(-before, count - before) * step
    start, end = int(time.min()), int(time.max())
    runs = timeline.runs.where((timeline.runs.time >= start) & (timeline.runs.time <= end))
    row = (runs.time - start) // step
    solar_geometry = Sky(*np.array(sky(site, start, (end - start) // step + 1))[:, row])
    features = stack(
        forecast_features(site, solar_geometry, dict(runs.columns)), weather_names(layout.forecast), len(row)
    )
    features = np.vstack([features, np.full((1, features.shape[1]), np.nan, np.float32)])  # for a time without a run
    newest = runs.newest(time, np.minimum(time, issues.issued_at[:, None]))
    return features[newest.ravel()], np.arange(len(time)) * count + before
