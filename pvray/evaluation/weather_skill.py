"""How well each source's irradiance, by itself, tells a plant's power."""

import numpy as np
import pandas as pd

from pvray.features.weather import weather_names
from pvray.features.windows import Windows


def weather_skill(windows: Windows) -> pd.DataFrame:
    """Score each source's clear-sky index, times the clear-sky power and a fitted gain, on one plant's windows."""
    layout, scored = windows.layout, windows.scored()
    names = weather_names(layout.forecast)
    columns = {source: f"ghi_{source}" for source in layout.sources}
    columns["mean of the sources" if columns else "forecast"] = "sky_index"
    weather, clear, truth = windows.weather()[scored], windows.solar("clear_power")[scored], windows.truth()[scored]
    rows = []
    for source, column in columns.items():
        if column in names and (known := np.isfinite(power := weather[:, names.index(column)] * clear)).any():
            gain = power[known] @ truth[known] / (power[known] @ power[known] + 1e-9)
            error = 100 * (gain * power - truth)[known].astype(float)
            scores = {
                "nmae": np.abs(error).mean(),
                "nrmse": np.sqrt(np.mean(error**2)),
                "available": 100 * known.mean(),
            }
            rows.append({"plant": windows.sites[0].id, "source": source, **scores})
    return pd.DataFrame(rows)
