from dataclasses import replace

import orjson
import pandas as pd
import pytest

from pvray.bundle.store import Bundle
from pvray.forecasting.forecaster import Forecaster
from pvray.models.contract import Explanation
from pvray.report.page import forecast_page, write_report
from tests.report.fleets import clone_north

MARKUP = '<a href="#x">roof</a> <b>&amp;</b></script><img src=x>'
MARKS = ".scatterlayer .js-line, .scatterlayer .point, .barlayer .point, .heatmaplayer image"


@pytest.fixture
def visit(browser):
    """Open a file, and see that every chart is drawn with no complaint and no request."""
    page = browser.new_page(offline=True)

    def visit(path):
        complaints, requests = [], []
        page.on("console", lambda message: message.type in ("error", "warning") and complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"file://{path}")
        page.wait_for_function("() => !document.querySelector('.chart:not([data-state=drawn])')")
        marks = page.locator(".chart").evaluate_all(f"all => all.map(c => c.querySelectorAll('{MARKS}').length)")
        assert min(marks) > 0
        assert complaints == []
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [f"file://{path}"]
        return page

    yield visit
    page.close()


def test_the_report_draws_its_charts_offline(folder, visit):
    write_report(folder)
    page = visit(folder.root / "report.html")
    assert page.inner_text("#verdict").startswith("The router")
    assert page.locator("section").first.locator("table").first.locator("tbody tr").count() == len(folder.leaderboard())
    assert {"By lead time", "By plant", "Progress", "icial: Attention", "lightgbm: SHAP values, % of capacity"} <= set(
        page.locator("h3").all_inner_texts()
    )


def test_markup_in_a_plant_id_stays_text(folder, visit):
    clone_north(folder, [MARKUP, "007"])
    folder.keep(folder.record().model_copy(update={"skipped": {f"2 {MARKUP}": MARKUP}}))
    write_report(folder)
    page = visit(folder.root / "report.html")
    assert page.locator("figure", has_text="By plant").locator(".xtick").all_text_contents() == [MARKUP, "007"]
    assert any(title.startswith(MARKUP) for title in page.locator("h3").all_inner_texts())
    assert page.locator("main :is(a, b, img)").count() == 0


def test_a_forecasts_page_draws_every_kind_of_explanation(folder, visit, tmp_path):
    bundle = Bundle.open(folder.root)
    request = orjson.loads(bundle.blobs.get(bundle.manifest.plants["north"].example)["request.json"])
    history, weather = (
        pd.DataFrame(request[part]).astype({"time": "datetime64[ns, UTC]"}) for part in ("history", "weather")
    )
    forecast = Forecaster(bundle).forecast("north", request["issued_at"], history, weather, explain=True)
    kinds = [
        Explanation(title=kind, kind=kind, axis=MARKUP, labels=(MARKUP, "b"), series={MARKUP: (1, 2), "d": (3, -1)})
        for kind in ("bars", "lines", "heatmap")
    ]
    file = tmp_path / "forecast.html"
    file.write_text(forecast_page(replace(forecast, explanations={"own": kinds}, warnings=(MARKUP,))), "utf-8")
    page = visit(file)
    assert page.locator("h3").all_inner_texts()[1:] == ["own: bars", "own: lines", "own: heatmap"]
    assert forecast.route[0].model in page.inner_text("#verdict")
    assert page.inner_text(".warning") == MARKUP
    assert page.locator("main :is(a, b, img)").count() == 0
