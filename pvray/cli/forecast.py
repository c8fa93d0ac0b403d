"""`pvray forecast`, `explain` and `models`, none of which starts Ray."""

import json
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pvray.cli.output import write_out
from pvray.errors import UserError

if TYPE_CHECKING:
    from pvray.forecasting.request import Forecast

Run = Annotated[str, typer.Argument(help="A run folder or a bundle.")]
PlantId = Annotated[str | None, typer.Option(metavar="ID", help="Needed if the run has several plants.")]
At = Annotated[
    str | None,
    typer.Option(
        "--at",
        "--issued-at",
        metavar="TIME",
        help="The issue time, with a zone. By default the last that the data allows.",
    ),
]
Data = Annotated[
    str | None, typer.Option(metavar="FILE", help="A newer file, laid out like the plant's in the experiment.")
]
Weather = Annotated[
    list[str] | None, typer.Option(metavar="FILE", help="Newer separate weather files, in the same way.")
]
Member = Annotated[str | None, typer.Option(metavar="FAMILY", help="Use this member in place of the router.")]

_BARS_SHOWN = 8


def forecast(
    run: Run,
    plant: PlantId = None,
    at: At = None,
    data: Data = None,
    weather: Weather = None,
    model: Member = None,
    quantiles: Annotated[str | None, typer.Option(metavar="A,B", help="Other levels, like 0.1,0.9.")] = None,
    scenarios: Annotated[
        bool, typer.Option("--scenarios", help="Add low, average and high weather scenarios.")
    ] = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="A .csv or .parquet file. By default CSV is printed.")
    ] = None,
) -> None:
    """Make one forecast from files."""
    try:
        levels = tuple(sorted({float(level) for level in quantiles.split(",")})) if quantiles else None
    except ValueError:
        raise UserError(f"--quantiles {quantiles}: write levels between 0 and 1, like 0.1,0.9.") from None
    table = _forecast(run, plant, at, data, weather, model=model, quantiles=levels, scenarios=scenarios).to_frame()
    if out is None:
        print(table.to_csv(date_format="%Y-%m-%dT%H:%M:%SZ"), end="")
    elif out.endswith(".parquet"):
        _write(out, table.reset_index().to_parquet())
    else:
        _write(out, table.to_csv(date_format="%Y-%m-%dT%H:%M:%SZ").encode())


def explain(
    run: Run,
    plant: PlantId = None,
    at: At = None,
    data: Data = None,
    weather: Weather = None,
    model: Member = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Write the charts to this HTML file.")] = None,
) -> None:
    """Say which members made a forecast, and what drove each."""
    result = _forecast(run, plant, at, data, weather, model=model, explain=True)
    for share in result.route:
        error = "" if share.expected_error_kw is None else f", expected error {share.expected_error_kw:.3g} kW"
        print(f"\n{share.model}: weight {share.weight:.0%}{error}")
        for explanation in result.explanations.get(share.model, []):
            print(f"  {explanation.title}" + ("" if explanation.kind == "bars" else " (a chart; see --out)"))
            rows = (
                zip(explanation.labels, *explanation.series.values(), strict=True) if explanation.kind == "bars" else ()
            )
            for label, *values in list(rows)[:_BARS_SHOWN]:
                cells = (f"{name} {value:7.2f}" for name, value in zip(explanation.series, values, strict=True))
                print(f"    {label!s:<34}{'   '.join(cells)}")
    if note := result.adaptation_note():
        print(f"\n{note}")
    if out:
        from pvray.report.page import forecast_page

        _write(out, forecast_page(result).encode())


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


def _forecast(
    run: str, plant: str | None, at: str | None, data: str | None, weather: list[str] | None, **wishes: Any
) -> "Forecast":
    from dataclasses import replace

    from pvray.bundle.store import Bundle
    from pvray.forecasting.forecaster import answer_alone
    from pvray.forecasting.from_files import request_from_files

    bundle = Bundle.open(run)
    bundle.verify()
    result = answer_alone(bundle, replace(request_from_files(bundle, plant, at, data, weather or []), **wishes))
    route = ", ".join(f"{share.model} {share.weight:.0%}" for share in result.route) or "night"
    print(
        f"{result.plant}, issued {result.issued_at:%Y-%m-%dT%H:%M:%SZ}: {route}",
        *result.warnings,
        sep="\n",
        file=sys.stderr,
    )
    return result


def _write(path: str, content: bytes) -> None:
    write_out(path, content)
    print(f"Wrote {path}", file=sys.stderr)
