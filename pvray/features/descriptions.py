"""The models' inputs in plain words, for the charts that say what drove a forecast."""

import re

_SPANS = {"15min": "15 min", "1h": "hour", "3h": "3 hours", "1d": "day", "7d": "week"}
_VARIABLES = {
    "ghi": "irradiance",
    "dni": "direct normal irradiance",
    "dhi": "diffuse irradiance",
    "poa_global": "irradiance on the panels",
    "temp_air": "temperature",
    "temp_dew": "dew point",
    "temp_module": "module temperature",
    "relative_humidity": "humidity",
    "wind_east": "east-west wind",
    "wind_north": "north-south wind",
    "sky_index": "clearness",
    "sky": "clearness",
    "panel_index": "clearness on the panels",
    "sun_power": "power from the irradiance",
    "diffuse_share": "share of diffuse light",
    "disagreement": "disagreement of sources",
    "sky_spread": "changeability of the sky",
}
_VARIANTS = {
    "": "",
    "_1h": ", within an hour",
    "_2h": ", within 2 hours",
    "_3h": ", within 3 hours",
    "_mean": ", over all steps",
    "_range": ", its range",
    "_before": ", an hour before",
    "_after": ", an hour after",
    "_12h_before": ", 12 hours before",
    "_6h_before": ", 6 hours before",
    "_3h_after": ", 3 hours after",
    "_anomaly": ", against the last week",
    "_change_1d": ", against the day before",
    "_trend": ", its trend",
}
_RECENT = {
    "index": "output against a clear sky",
    "swing": "flicker of the output",
    "of_best": "output against the week's best",
    "of_mean": "output against the week's mean",
    "yield": "output against the weather forecast",
    "miss": "error of the weather forecast",
    "sky": "measured clearness",
    "efficiency": "output against the measured light",
}
_BY_SPAN = {f"recent.{name}": words for name, words in _RECENT.items()} | {
    "persisted_best": "week's best curve, scaled to the output",
    "persisted_mean": "week's mean curve, scaled to the output",
    "expected": "weather forecast, corrected by the yield",
}
_NAMES = {
    "clear_power": "power under a clear sky",
    "clear_ghi": "irradiance under a clear sky",
    "elevation": "height of the sun",
    "cos_incidence": "angle of the sun on the panels",
    "sun_east": "sun's position, east-west",
    "sun_north": "sun's position, north-south",
    "hour_sin": "time of day, morning or evening",
    "hour_cos": "time of day, nearness to noon",
    "lead_hours": "hours ahead",
    "day_before": "output at this time on the last day",
    "week_max": "week's highest output at this time",
    "week_best": "week's three best outputs at this time",
    "week_mean": "week's mean output at this time",
    "week_yield": "week's yield at this time",
    "expected_same_time": "weather forecast, corrected by the yield at this time",
    "recent.index": "latest output against a clear sky",
    "panel_east": "panels' direction, east-west",
    "panel_north": "panels' direction, north-south",
    "log_capacity": "size of the plant",
    "missing": "gaps in the inputs",
    "past.missing": "gaps in the past readings",
    "neighbours.last_hour": "neighbours' output, last hour",
    "neighbours.last_3h": "neighbours' output, last 3 hours",
    "neighbours.swing": "flicker of the neighbours' output",
    "neighbours.spread": "differences among the neighbours",
}
_NEIGHBOURS = {
    r"within_(\d+)km": r"neighbours' output within \1 km",
    r"trend_(\d+)km": r"neighbours' trend within \1 km",
    r"persisted_(\d+)km": r"week's best curve, scaled to neighbours within \1 km",
    r"(north|east|south|west)": r"neighbours' output to the \1",
}
_PREFIXES = {"forecast.": "forecast", "recent.observed.": "latest measured", "past.": "past"}


def describe_input(name: str) -> str:
    """Turn `recent.of_best_15min` into `Output against the week's best, last 15 min`. An unknown name stays."""
    words = _words(name)
    return words[0].upper() + words[1:] if words else name


def _words(name: str) -> str | None:
    if name in _NAMES:
        return _NAMES[name]
    if name in ("latitude", "longitude", "tilt"):
        return name
    stem, _, span = name.rpartition("_")
    if stem in _BY_SPAN and span in _SPANS:
        return f"{_BY_SPAN[stem]}, last {_SPANS[span]}"
    for pattern, words in _NEIGHBOURS.items():
        if found := re.fullmatch(rf"neighbours\.{pattern}", name):
            return found.expand(words)
    for prefix, words in _PREFIXES.items():
        if name.startswith(prefix):
            return f"{words} {_weather(name.removeprefix(prefix))}"
    return None


def _weather(name: str) -> str:
    variant = max((ending for ending in _VARIANTS if name.endswith(ending)), key=len)
    variable = name.removesuffix(variant)
    if variable.startswith("ghi_"):
        return f"clearness by {variable.removeprefix('ghi_')}{_VARIANTS[variant]}"
    return _VARIABLES.get(variable, _NAMES.get(variable, variable.replace("_", " "))) + _VARIANTS[variant]
