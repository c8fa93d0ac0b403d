"""`pvray forecast`, `explain` and `models`, none of which starts Ray."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from pvray.cli.data import read_position
from pvray.cli.output import write_out
from pvray.cli.serve import StateOption, StoreOption
from pvray.errors import UserError, suggest

if TYPE_CHECKING:
    import pandas as pd

    from pvray.forecasting.request import Forecast

RunArgument = Annotated[str, typer.Argument(help="A run folder or a bundle.")]
PlantOption = Annotated[str | None, typer.Option(metavar="ID", help="Needed if the run has several plants.")]
AtOption = Annotated[
    str | None,
    typer.Option(
        "--at",
        "--issued-at",
        metavar="TIME",
        help="The issue time, with a zone, or `now`. By default the last that the data allows.",
    ),
]
DataOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="A newer file, laid out like the plant's in the experiment.")
]
WeatherOption = Annotated[
    list[str] | None, typer.Option(metavar="FILE", help="Newer separate weather files, in the same way.")
]
MemberOption = Annotated[str | None, typer.Option(metavar="FAMILY", help="Use this member in place of the router.")]

_BARS_SHOWN = 8


def _without_run(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="A plant without history")


def _of_bid(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="With --format bid")


def forecast(
    run: Annotated[str | None, typer.Argument(help="A run folder or a bundle. Without one, give --position.")] = None,
    plant: Annotated[str | None, typer.Option(metavar="ID", help="By default every plant of the run.")] = None,
    at: AtOption = None,
    data: DataOption = None,
    weather: WeatherOption = None,
    model: MemberOption = None,
    quantiles: Annotated[str | None, typer.Option(metavar="A,B", help="Other levels, like 0.1,0.9.")] = None,
    scenarios: Annotated[
        bool, typer.Option("--scenarios", help="Add low, average and high weather scenarios.")
    ] = False,
    totals: Annotated[
        bool, typer.Option("--totals", help="Give kWh by day and by group, in place of each plant's kW.")
    ] = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="A .csv or .parquet file. By default CSV is printed.")
    ] = None,
    format: Annotated[
        str, typer.Option(metavar="FORM", help="csv, or for one plant solcast, evcc, emhass, home-assistant or bid.")
    ] = "csv",
    bid_day: Annotated[str | None, _of_bid("DATE", "The market day, by default the one after the issue.")] = None,
    bid_timezone: Annotated[str | None, _of_bid("ZONE", "The market's, by default the plant's.")] = None,
    bid_step: Annotated[str | None, _of_bid("PERIOD", "By default 15min.")] = None,
    bid_quantile: Annotated[float | None, _of_bid("LEVEL", "By default the point forecast.")] = None,
    position: Annotated[str | None, _without_run("LAT,LON", "It is sent to Open-Meteo, for the weather.")] = None,
    capacity: Annotated[float | None, _without_run("KW", "The panels' peak power.")] = None,
    tilt: Annotated[float | None, _without_run("DEGREES", "From the horizontal.")] = None,
    azimuth: Annotated[float | None, _without_run("DEGREES", "Clockwise from north, so 180 is south.")] = None,
    array: Annotated[
        list[str] | None, _without_run("KEYS", "Like share=0.6,tilt=30,azimuth=90 or tracking=single_axis; one each.")
    ] = None,
    limit: Annotated[float | None, _without_run("KW", "Of the inverter or of export.")] = None,
    timezone: Annotated[str | None, _without_run("ZONE", "The plant's, like Europe/Berlin.")] = None,
) -> None:
    """Forecast a run's plants from their files, or a plant without history from its position."""
    try:
        levels = tuple(sorted({float(level) for level in quantiles.split(",")})) if quantiles else None
    except ValueError:
        raise UserError(f"--quantiles {quantiles}: write levels between 0 and 1, like 0.1,0.9.") from None
    of_site = {
        "capacity": capacity,
        "tilt": tilt,
        "azimuth": azimuth,
        "array": array,
        "limit": limit,
        "timezone": timezone,
    }
    of_bid = {"day": bid_day, "timezone": bid_timezone, "step": bid_step, "quantile": bid_quantile}
    if format != "bid":
        _refuse({f"bid-{name}": value for name, value in of_bid.items()}, "belongs to --format bid")
    if format != "csv":
        _refuse({"totals": totals or None}, "is a table. Leave out --format")
    write = None if format == "csv" else _writer(format, of_bid, is_now=at == "now" or not (run or at))
    if run is None:
        _refuse(
            {"plant": plant, "data": data, "weather": weather, "model": model, "scenarios": scenarios or None},
            "needs a run",
        )
        forecasts = [_without_history(position, at, levels, **of_site)]
    else:
        _refuse({"position": position, **of_site}, "describes a plant that has no run. Leave out one of the two")
        wishes: dict[str, Any] = {"model": model, "quantiles": levels, "scenarios": scenarios}
        forecasts = (_standing if write else _forecasts)(run, plant, at, data, weather, **wishes)
    _tell(forecasts[-1:] if write else forecasts)
    if write is None:
        _put(_totals(run, forecasts) if totals else _steps(forecasts), out)
    elif out:
        _write(out, write(forecasts))
    else:
        print(write(forecasts).decode().rstrip())


def explain(
    run: RunArgument,
    plant: PlantOption = None,
    at: AtOption = None,
    data: DataOption = None,
    weather: WeatherOption = None,
    model: MemberOption = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Write the charts to this HTML file.")] = None,
    day: Annotated[
        str | None, typer.Option(metavar="DATE", help="Say why this day missed: one that was backtested or delivered.")
    ] = None,
    state: StateOption = None,
    store: StoreOption = None,
) -> None:
    """Say which members made a forecast and what drove each, or with --day, why a day's forecast missed."""
    from pvray.features.descriptions import describe_input
    from pvray.values import format_amount

    if day is not None:
        of_new_forecast: dict[str, object] = {"at": at, "data": data, "weather": weather, "model": model}
        _refuse(of_new_forecast, "makes a new forecast, and --day explains one on record. Leave out one of the two")
        _explain_day(run, plant, day, state, store, out)
        return
    _refuse({"state": state, "store": store}, "belongs to --day")
    (result,) = _forecasts(run, plant, at, data, weather, model=model, explain=True)
    _tell([result])
    print(result.reason)
    for share in result.route:
        error = (
            "" if share.expected_error_kw is None else f", expected error {format_amount(share.expected_error_kw)} kW"
        )
        print(f"\n{share.model}: weight {share.weight:.0%}{error}")
        for explanation in result.explanations.get(share.model, []):
            print(f"  {explanation.title}" + ("" if explanation.kind == "bars" else " (a chart; see --out)"))
            rows = (
                zip(explanation.labels, *explanation.series.values(), strict=True) if explanation.kind == "bars" else ()
            )
            for label, *values in list(rows)[:_BARS_SHOWN]:
                cells = (f"{name} {value:7.2f}" for name, value in zip(explanation.series, values, strict=True))
                print(f"    {describe_input(str(label)):<58}{'   '.join(cells)}")
    if note := result.adaptation_note():
        print(f"\n{note}")
    if out:
        from pvray.report.page import forecast_page

        _write(out, forecast_page(result).encode())


def _explain_day(run: str, plant: str | None, day: str, state: str | None, store: str | None, out: str | None) -> None:
    from pvray.cli.past_day import find_day, tell

    found = find_day(run, plant, day, state, store)
    tell(found)
    if out:
        from pvray.report.page import day_page

        _write(out, day_page(found).encode())


def models(
    as_json: Annotated[bool, typer.Option("--json", help="With each family's settings and ranges.")] = False,
) -> None:
    """List the model families."""
    from dataclasses import asdict

    from pvray.models.registry import family_names, get_family
    from pvray.search.space import Space

    families = [get_family(name) for name in family_names()]
    if not as_json:
        for family in families:
            print(f"{family.name:<22}{family.summary}" + (f" Needs the extra {family.extra}." if family.extra else ""))
        return
    described = [
        {
            "name": family.name,
            "summary": family.summary,
            "extra": family.extra,
            "defaults": family.configure({}).model_dump(mode="json"),
            "search": {name: asdict(axis) for name, axis in Space.of(family.settings, {}).dimensions.items()},
        }
        for family in families
    ]
    print(json.dumps(described, indent=1))


def _forecasts(
    run: str, plant: str | None, at: str | None, data: str | None, weather: list[str] | None, **wishes: Any
) -> "list[Forecast]":
    from dataclasses import replace

    from pvray.bundle.store import Bundle
    from pvray.forecasting.forecaster import answer_alone
    from pvray.forecasting.from_files import request_from_files, requests_from_files

    bundle = Bundle.open(run)
    bundle.verify()
    if plant or data or weather or wishes.get("explain"):
        requests = [request_from_files(bundle, plant, at, data, weather or [])]
    else:
        requests = requests_from_files(bundle, list(bundle.manifest.plants), at, None, [])
    return [answer_alone(bundle, replace(request, **wishes)) for request in requests]


def _standing(
    run: str, plant: str | None, at: str | None, data: str | None, weather: list[str] | None, **wishes: Any
) -> "list[Forecast]":
    from dataclasses import replace

    from pvray.bundle.store import Bundle
    from pvray.forecasting.forms.standing import standing_forecasts
    from pvray.forecasting.from_files import request_from_files

    bundle = Bundle.open(run)
    bundle.verify()
    return standing_forecasts(bundle, replace(request_from_files(bundle, plant, at, data, weather or []), **wishes))


def _writer(name: str, of_bid: dict[str, Any], is_now: bool) -> "Callable[[list[Forecast]], bytes]":
    """Check the flags, and return what writes one plant's forecasts in a consumer's form."""
    from pvray.forecasting.forms import Form, render
    from pvray.forecasting.forms.bid import MarketDay
    from pvray.forecasting.forms.standing import profile_of

    if (form := next((form for form in get_args(Form) if form == name), None)) is None:
        raise UserError(f"--format: there is no form {name!r}. {suggest(name, ('csv', *get_args(Form)))}")
    try:
        market = MarketDay.of(**of_bid)
    except UserError as error:
        raise UserError(f"--bid-{error}") from None

    def write(forecasts: "list[Forecast]") -> bytes:
        profile = profile_of(forecasts)
        return render(form, profile, int(time.time()) if is_now else profile.issued_at, market)

    return write


def _without_history(
    position: str | None,
    at: str | None,
    levels: tuple[float, ...] | None,
    capacity: Any,
    array: Any,
    limit: Any,
    **site: Any,
) -> "Forecast":
    from pvray.forecasting.without_history import forecast_without_history

    if (place := read_position(position)) is None or capacity is None:
        raise UserError("Name a run, like `pvray forecast runs/first`, or give both --position and --capacity.")
    try:
        arrays = [dict(pair.strip().split("=") for pair in each.split(",")) for each in array] if array else None
    except ValueError:
        raise UserError("--array: write keys with values, like share=0.6,tilt=30,azimuth=90.") from None
    return forecast_without_history(
        place, capacity, arrays=arrays, limit_kw=limit, issued_at=at or "now", quantiles=levels, **site
    )


def _refuse(options: dict[str, object], reason: str) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise UserError(f"--{given[0]} {reason}.")


def _tell(forecasts: "list[Forecast]") -> None:
    """Say on stderr who made each forecast, and what it lacked."""
    for each in forecasts:
        route = ", ".join(f"{share.model} {share.weight:.0%}" for share in each.route) or "night"
        lines = [f"{each.plant}, issued {each.issued_at:%Y-%m-%dT%H:%M:%SZ}: {route}", *_days(each), *each.warnings]
        print(*lines, sep="\n", file=sys.stderr)
    for credit in dict.fromkeys(credit for each in forecasts for credit in each.attributions):
        print(f"{credit.text}: {credit.url}, {credit.licence}: {credit.licence_url}", file=sys.stderr)


def _days(forecast: "Forecast") -> Iterator[str]:
    from pvray.values import zone

    assert forecast.site is not None
    low, high = min(forecast.quantiles), max(forecast.quantiles)
    for start, energy, *bounds in forecast.daily_energy().itertuples():
        band = f" ({high - low:.0%} band: {min(bounds):,.1f} to {max(bounds):,.1f})" if high > low else ""
        yield f"{start.tz_convert(zone(forecast.site.timezone)):%Y-%m-%d}: {energy:,.1f} kWh{band}"


def _totals(run: str | None, forecasts: "list[Forecast]") -> "pd.DataFrame":
    from pvray.bundle.store import Bundle
    from pvray.forecasting.request import totals_of
    from pvray.routing.error_correlation import TotalsPlan

    plan = Bundle.open(run).manifest.totals if run else TotalsPlan()
    table = totals_of(forecasts, plan)
    for name in plan.groups.keys() - set(table["name"]):
        print(f"The group {name} needs all its plants at one issue time. Set --at, without --plant.", file=sys.stderr)
    if table.empty:
        raise UserError("--totals: these forecasts cover no whole day and no group. See task.horizon and groups.")
    return table


def _steps(forecasts: "list[Forecast]") -> "pd.DataFrame":
    """Several plants get a first column that names them."""
    import pandas as pd

    table = pd.concat({each.plant: each.to_frame() for each in forecasts}, names=["plant"]).reset_index()
    return table if len(forecasts) > 1 else table.drop(columns="plant")


def _put(table: "pd.DataFrame", out: str | None) -> None:
    from pvray.data.files.csv_safety import csv_safe

    if out and out.endswith(".parquet"):
        return _write(out, table.to_parquet())
    text = csv_safe(table).to_csv(date_format="%Y-%m-%dT%H:%M:%SZ", index=False)
    return _write(out, text.encode()) if out else print(text, end="")


def _write(path: str, content: bytes) -> None:
    write_out(path, content)
    print(f"Wrote {path}", file=sys.stderr)
