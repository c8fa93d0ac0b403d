import re

import httpx
import pandas as pd
import pytest
from playwright.sync_api import expect

import pvray
from tests.serving.fleet import DAY, TABLES, keys_of
from tests.serving.roof import TEST_FROM
from tests.serving.support import listening, make_app, operate, renamed, variant

NAME = """<img src=x onerror="document.title='hacked'">/roof & <b>co</b>?#%"""
PHONE = {"width": 390, "height": 800}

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
    page.get_by_role("link", name="north").click()
    expect(page.locator("#about")).to_contain_text("example from the test period")
    expect(page.locator("#chart .band")).to_have_count(1)
    expect(page.locator("#scores-note")).to_contain_text("None yet")


def test_a_name_with_markup_is_shown_as_text_with_its_forecast_members_and_live_error(page, url):
    page.goto(url)
    page.locator("#plant").select_option(label=f"{NAME} (odd)")
    expect(page.locator("#title")).to_have_text(NAME)
    expect(page.locator("#about")).to_contain_text("Issued 3 Apr 2024, 13:00")
    expect(page.locator("#route tbody tr").first).to_contain_text("kW")
    expect(page.locator("#scores tbody tr").first).to_contain_text("router")
    expect(page.locator("#day")).to_have_value("2024-04-03")
    expect(page.locator("#legend")).to_contain_text("Dots: measured")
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
        expect(page.locator("#warnings")).to_contain_text(
            "The measurements are stale: the last is from 16 Mar 2025, 00:00"
        )


def test_a_first_start_at_noon_shows_what_is_known_of_today_and_says_what_is_not(browser, roof):
    roof.move_to(TEST_FROM + pd.Timedelta("12h"))
    app = make_app(roof.run, state=roof.scratch, clock=lambda: roof.now.timestamp(), live=True)
    with listening(app) as url, browser.new_page() as page:
        app.state.runs.schedules["run"].tick()
        page.goto(url)
        expect(page.locator("#energy div").first).to_have_text(
            re.compile(r"Today[\d.]+ kWhWithout \d h of daylight with no forecast")
        )
        expect(page.locator("#chart .measured")).to_have_count(12)


def test_a_phone_shows_the_total_then_the_plants_in_trouble_and_any_past_day(browser, fleet):
    with fleet.serving() as url, pvray.Client(url) as client, browser.new_page(viewport=PHONE) as page:
        client.add_plant("silent", **keys_of("shed"))
        for later in (0 * DAY, DAY, DAY):
            fleet.tick(later)
        page.goto(url)
        today = sum(plant["energy"]["today_kwh"] for plant in client.status()["plants"])
        expect(page.locator("#energy dd").first).to_have_text(f"{today:,.0f} kWh")
        expect(page.locator("#attention li a")).to_have_text(["silent"])
        page.locator("#find").fill("FARM")
        expect(page.locator("#plants tbody tr")).to_have_count(2)
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        assert page.locator("#chart text").first.bounding_box()["height"] >= 12

        page.get_by_role("link", name="farm-west").click()
        expect(page.locator("#title")).to_have_text("farm-west")
        page.get_by_role("link", name="Earlier").click()
        page.reload()
        expect(page.locator("#title")).to_have_text("farm-west")
        measured = TABLES["farm-west"]["power_kw"].tz_convert("Europe/Berlin")["2024-04-02"].sum()
        expect(page.locator("#legend")).to_contain_text(f"measured, {measured:,.0f} kWh")
        expect(page.locator("#chart .measured")).to_have_count(24)
        expect(page.locator("#chart .forecast")).to_have_count(1)


def test_no_figures_stay_when_the_server_hangs_or_stops_and_the_page_keeps_trying(browser, fleet):
    with browser.new_page() as page:
        page.clock.install()
        with fleet.serving() as url:
            fleet.tick()
            page.route("**/v1/**", lambda route: route.abort())
            page.goto(url)
            expect(page.locator("#health")).to_have_text("No answer from the server")
            page.unroute("**/v1/**")
            page.clock.fast_forward("00:05")
            expect(page.locator("#energy")).to_be_visible()

            hanging = []
            page.route("**/v1/status", lambda route: hanging.append(route))
            with page.expect_request("**/v1/status"):
                page.clock.fast_forward("01:00")
            page.clock.fast_forward("00:30")
            expect(page.locator("#health")).to_have_text("No answer from the server")
            expect(page.locator("#energy")).to_be_hidden()
            page.unroute_all(behavior="ignoreErrors")
            page.clock.fast_forward("00:05")
            expect(page.locator("#energy")).to_be_visible()

        page.locator("#plant").select_option(label="shed")
        expect(page.locator("#warnings")).to_contain_text("The server does not answer")
        expect(page.locator("#energy")).to_be_hidden()
