"""Plotly figures in one look, as plain data: building its figure objects would take longer than all the rest."""

from collections.abc import Iterable, Mapping
from html import escape
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from pvray.evaluation.scores import ROUTER

Trace = dict[str, Any]

INK, GREY, ACCENT, BLUE = "#1d2733", "#98a2ad", "#e0700f", "#2f6fb0"
_RULE = "#e9ecef"
_PALETTE = (BLUE, "#2a9d8f", "#8e6bbf", "#c9506f", "#6cb4e0", "#7a9a2e", "#8c6a4f", "#d9b233", "#e39ac4", "#24466e")
_RESERVED = {ROUTER: ACCENT, "persistence": GREY, "smart-persistence": "#66717d"}


def colours(names: Iterable[str]) -> dict[str, str]:
    """Give each name a colour. The router and the baselines always have the same."""
    palette = cycle(_PALETTE)
    return {name: _RESERVED.get(name) or next(palette) for name in dict.fromkeys(names)}


def figure(
    traces: Iterable[Trace],
    x: Mapping[str, Any],
    y: Mapping[str, Any],
    height: int = 300,
    **layout: Any,
) -> dict[str, Any]:
    """`x` and `y` come from `axis`, and `layout` replaces the defaults."""
    defaults = {
        "height": height,
        "margin": {"l": 10, "r": 10, "t": 30, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#5c6875"},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
        "hoverlabel": {"namelength": -1},
        "hovermode": "x unified",
        "xaxis": {"showgrid": False} | dict(x),
        "yaxis": {"separatethousands": True} | dict(y),
    }
    return _plain({"data": list(traces), "layout": defaults | layout})


def axis(title: str = "", **more: Any) -> dict[str, Any]:
    look = {
        "gridcolor": _RULE,
        "zerolinecolor": "#c9cfd6",
        "automargin": True,
        "ticklabelstandoff": 4,
        "exponentformat": "none",
    }
    return {"title": {"text": title, "standoff": 10, "font": {"size": 12}}, **look, **more}


def line(name: str, x: Any, y: Any, colour: str, width: float = 1.6, dash: str = "solid") -> Trace:
    # A line cannot show a value that has a gap on both sides.
    known = np.isfinite(np.asarray(y, float))
    sparse = len(known) <= 12 or not (known[1:] & known[:-1]).any()
    style = {"line": {"color": colour, "width": width, "dash": dash}, "marker": {"size": 5}}
    return {"type": "scatter", "mode": "lines+markers" if sparse else "lines", "name": name, "x": x, "y": y, **style}


def dots(name: str, x: Any, y: Any, colour: str, text: Any = None) -> Trace:
    marker = {"color": colour, "size": 8 if len(x) < 100 else 5, "opacity": 0.8}
    return {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "text": text, "marker": marker}


def bars(name: str, labels: Any, values: Any, colour: str, *, across: bool = False) -> Trace:
    sides = {"x": values, "y": labels, "orientation": "h"} if across else {"x": labels, "y": values}
    return {"type": "bar", "name": name, "marker": {"color": colour}, **sides}


def ranking(labels: Any, series: Mapping[str, Any], title: str) -> dict[str, Any]:
    """Draw horizontal bars, with the first label on top."""
    colour = colours(series)
    return figure(
        (bars(name, labels, values, colour[name], across=True) for name, values in series.items()),
        axis(title, showgrid=True),
        axis(type="category", autorange="reversed", showgrid=False, dtick=1),
        height=90 + 22 * max(len(labels), 4),
        hovermode="y unified",
    )


def _plain(value: Any) -> Any:
    """Make it JSON, and escape all text: plotly reads tags in labels, links among them."""
    if isinstance(value, str):
        return escape(value, quote=False)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        array = np.asarray(value)
        if array.dtype.kind == "M":
            return np.datetime_as_string(array, "m").tolist()
        return _plain(array.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float | np.floating) else value
