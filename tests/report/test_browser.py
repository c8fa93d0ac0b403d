from dataclasses import replace

import orjson
import pandas as pd
import pytest

from pvray.bundle.store import Bundle
from pvray.forecasting.forecaster import Forecaster
from pvray.models.contract import Explanation
from pvray.report.blocks import Page, Section
from pvray.report.html import render
from pvray.report.page import forecast_page, write_report
from pvray.report.results import Results
from pvray.report.sections.forecasts import plant_chart
from pvray.report.sections.leaderboard import leaderboard
from pvray.report.sections.worst_days import worst_days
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


def test_on_a_phone_scores_and_sentences_can_be_read_and_a_swipe_on_a_chart_scrolls(folder, browser):
    results = Results(folder)
    (worst,) = worst_days(results)
    sections = [leaderboard(results), Section("", [plant_chart(results, "north"), worst.blocks[0]])]
    (folder.root / "report.html").write_bytes(render(Page("", "", "", [], [], sections, "")).encode())
    with browser.new_context(viewport={"width": 390, "height": 800}, has_touch=True, is_mobile=True) as context:
        page = context.new_page()
        page.goto(f"file://{folder.root / 'report.html'}")
        chart = page.wait_for_selector(".chart[data-state=drawn]")
        scores = page.locator("table").first.locator(".stressed .number")
        assert max(box["x"] + box["width"] for box in (scores.nth(at).bounding_box() for at in (0, 1))) < 367
        sentence = page.locator(".prose td:last-child").first.bounding_box()
        assert 300 < sentence["width"] < 390 - sentence["x"]

        def swipe(across, down):
            touch, box = context.new_cdp_session(page), chart.bounding_box()
            touch.send("Page.resetNavigationHistory")  # or Chromium may take a swipe for a step back
            for kind, part in (("touchStart", 0), *(("touchMove", step / 5) for step in range(1, 6))):
                point = {"x": 150 + across * part, "y": box["y"] + 200 + down * part}
                touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
            touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

        chart.scroll_into_view_if_needed()
        top, first_day = page.evaluate("scrollY"), chart.evaluate("chart => chart.layout.xaxis.range[0]")
        swipe(150, 0)
        has_moved = f"chart => chart.layout.xaxis.range[0].slice(0, 10) < '{first_day[:10]}'"
        page.wait_for_function(has_moved, arg=chart, timeout=10_000)
        swipe(0, -150)
        page.wait_for_function(f"() => scrollY > {top + 100}", timeout=10_000)
