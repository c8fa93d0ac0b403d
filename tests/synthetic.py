"""Made-up plants whose power follows the sun, a random cloudiness and a noisy forecast of it."""

from datetime import timedelta

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pvray.data.site.size_changes import SizeRecord
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.task import Task
from pvray.features.layout import Layout
from pvray.features.schedule import issue_times
from pvray.features.sizes import with_sizes
from pvray.features.timeline import Readings, build_timeline, seconds, span_needed
from pvray.features.windows import Windows
from pvray.models.contract import Spec
from pvray.site import NO_HISTORY_RULES, Site
from pvray.sky import sky

INTRADAY = Task(every="2h", horizon="4h")
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def make_site(id="roof", **changes):
    fields = {
        "capacity_kw": 10.0,
        "effective_kw": None,
        "limit_kw": 10.0,
        "latitude": 48.0,
        "longitude": 11.0,
        "tilt": 30.0,
        "azimuth": 180.0,
        "timezone": "Europe/Berlin",
        "step": timedelta(hours=1),
        "interval_label": "instant",
        "rules": NO_HISTORY_RULES,
    }
    return Site(id=id, **fields | changes)


def make_table(site, days=40, start="2024-03-01", seed=0):
    """Columns power_kw, ghi (measured), ghi_forecast and temp_forecast on a UTC index."""
    time = pd.date_range(start, periods=timedelta(days=days) // site.step, freq=site.step, tz="UTC", name="time")
    random = np.random.default_rng(seed)
    keep = np.exp(-site.step_seconds / (8 * 3600))
    clouds = lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=len(time)))
    clearness = np.clip(0.65 + 0.3 * clouds, 0.08, 1)
    solar_geometry = sky(site, int(seconds(time)[0]), len(time))
    flicker = 1 + 0.03 * random.normal(size=len(time))
    columns = {
        "power_kw": np.minimum(
            site.capacity_kw * 0.85 * clearness * flicker * solar_geometry.clear_poa / 1000, site.limit_kw
        ),
        "ghi": clearness * solar_geometry.clear_ghi,
        "ghi_forecast": np.clip(clearness + 0.1 * random.normal(size=len(time)), 0.05, 1.05) * solar_geometry.clear_ghi,
        "temp_forecast": 10 + solar_geometry.clear_ghi / 100 + random.normal(size=len(time)),
    }
    return pd.DataFrame(columns, index=time).round(4)


def make_timeline(site, table, task=INTRADAY, weather=True, cleaning=None, sizes=None, now=None):
    measured, cleaning = Readings.of(table[["power_kw", "ghi"]]), cleaning or Cleaning()
    forecast = Readings.of(table[list(_forecast(table, weather))].rename(columns=_forecast(table, weather)))
    span = span_needed(site, task, cleaning, int(measured.time[0]), int(measured.time[-1]))
    return with_sizes(build_timeline(site, measured, forecast, span, cleaning)[0], sizes or SizeRecord(), now)


def make_windows(site, table, task=INTRADAY, weather=True, cleaning=None):
    """Every scheduled window of one plant, built as the pipeline builds them."""
    layout = Layout.of(task, [site], ["ghi"], list(_forecast(table, weather).values()))
    issued_at = issue_times(task, site, *map(int, seconds(table.index[[0, -1]])))
    return Windows.of(make_timeline(site, table, task, weather, cleaning), layout, task, issued_at)


def _forecast(table, weather):
    names = {"ghi_forecast": "ghi", "temp_forecast": "temp_air", "snowfall": "snowfall"}
    return {column: name for column, name in names.items() if weather and column in table}


def make_spec(windows, seed=0):
    return Spec(layout=windows.layout, levels=LEVELS, seed=seed)
