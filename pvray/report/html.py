"""A page as one HTML file that needs no network."""

from typing import Any

import orjson
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from pvray.report.blocks import Page


def render(page: Page) -> str:
    templates = Environment(
        loader=PackageLoader("pvray.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_function"] = _json
    templates.filters["kind"] = lambda block: type(block).__name__
    return templates.get_template("page.html").render(page=page, plotly=Markup(get_plotlyjs()))


def _json(value: Any, **_: Any) -> str:
    """Unlike the standard library, orjson writes NaN as the null that plotly takes for a gap."""
    return orjson.dumps(value).decode()
