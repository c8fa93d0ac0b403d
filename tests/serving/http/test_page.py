import httpx
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.serving.roof import TEST_FROM
from tests.serving.support import listening, make_app, operate, renamed, variant

NAME = """<img src=x onerror="document.title='hacked'">/roof & <b>co</b>?#%"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def url(trained_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    app = make_app(trained_run, variant(trained_run, folder / "odd", renamed(NAME)), state=folder / "state", key="key")
    with listening(app) as url, httpx.Client(base_url=url, headers={"X-API-Key": "key"}, timeout=60) as http:
        for answer in operate(http, trained_run, days=1, name=NAME):
            if "T11" in answer["issued_at"]:
                break
        yield url


@pytest.fixture
def page(browser, url):
    """It logs in as a person would, and must neither raise an error nor ask another host for anything."""
    page, errors, asked = browser.new_page(http_credentials={"username": "", "password": "key"}), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.append(request.url))
    yield page
    page.close()
    assert not errors
    assert all(address.startswith((url, "data:")) for address in asked)


def test_before_any_forecast_the_page_shows_the_example(page, url):
    page.goto(url)
    expect(page.locator("#about")).to_contain_text("example from the test period")
    expect(page.locator("#chart .band")).to_have_count(2)
    expect(page.locator("#scores-note")).to_contain_text("None yet")


def test_a_name_with_markup_is_shown_as_text_with_its_forecast_members_and_live_error(page, url):
    page.goto(url)
    page.get_by_label("Plant").select_option(label=f"{NAME} (odd)")
    expect(page.locator("#title")).to_have_text(NAME)
    expect(page.locator("#about")).to_contain_text("Issued 3 Apr 2024, 13:00")
    expect(page.locator("#route tbody tr").first).to_contain_text("kW")
    expect(page.locator("#scores tbody tr").first).to_contain_text("router")
    assert len(page.locator("#chart .forecast").get_attribute("points").split(",")) == 2 * 4
    assert page.locator("img, b").count() == 0
    assert page.title() == "pvray"


def test_the_example_in_the_documentation_can_be_run_offline(page, url):
    page.goto(f"{url}/docs")
    page.locator("#operations-default-forecast .opblock-summary-control").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text("forecast_kw")


def test_the_status_changes_when_a_feed_goes_stale(browser, roof):
    app = make_app(roof.run, state=roof.scratch, clock=lambda: roof.now.timestamp(), live=True)
    with listening(app) as url, browser.new_page() as page:
        for days in (0, 1):
            roof.move_to(TEST_FROM + pd.Timedelta(days=days))
            app.state.runs.schedules["run"].tick()
        page.clock.install()
        page.goto(url)
        expect(page.locator("#health")).to_have_text("All is well")
        (plant,) = httpx.get(f"{url}/v1/status").json()["plants"]
        expect(page.locator("#energy dd")).to_have_text([f"{round(kwh, 1):g} kWh" for kwh in plant["energy"].values()])
        expect(page.locator("#credits a").first).to_have_attribute("href", "https://open-meteo.com/")

        roof.move_to(roof.now + pd.Timedelta("12h"), logging=False)
        app.state.runs.schedules["run"].tick()
        page.clock.fast_forward("01:00")
        expect(page.locator("#health")).to_have_text("1 problem")
        expect(page.locator("#feeds .stale")).to_have_text("Measurement 12 h old.")
        expect(page.locator("#warnings")).to_contain_text("The measurements are stale")
