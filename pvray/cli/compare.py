"""`pvray compare`."""

import json
import sys
from typing import Annotated, Any

import typer

_KEYS_SHOWN = 12


def compare(
    runs: Annotated[list[str], typer.Argument(metavar="RUN...", help="Each is set against the first.")],
    against: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Another forecaster's plant, time, forecast_kw and any issued_at."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="For programs.")] = False,
) -> None:
    """Score runs on the plants and days that they share, and say whether they differ."""
    from pvray.pipeline import comparison

    result = comparison.compare(runs, against)
    print(json.dumps(result, indent=2) if as_json else _written(result))
    for warning in result["warnings"]:
        print(warning, file=sys.stderr)


def _written(result: dict[str, Any]) -> str:
    plants, days, (first, *others) = len(result["plants"]), result["days"], result["runs"]
    lines = [
        f"{plants} plant{'s' * (plants != 1)} on {len(days)} of the days from {days[0]} to {days[-1]}. "
        "Errors are in % of capacity, with 95% intervals.",
        f"\n{first['name']}\n  nMAE  {first['nmae']:6.2f}\n  nRMSE {first['nrmse']:6.2f}",
    ]
    for run in others:
        lines.append(f"\n{run['name']}: {run['verdict']}")
        for label in ("nMAE", "nRMSE"):
            name = label.lower()
            interval = " ({:+.2f} to {:+.2f})".format(*run[f"{name}_interval"]) if run[f"{name}_interval"] else ""
            lines.append(f"  {label:5} {run[name]:6.2f}  {run[f'{name}_difference']:+.2f}{interval}")
        differs = [f"  {key}: {json.dumps(own)}, not {json.dumps(its)}" for key, (its, own) in run["differs"].items()]
        lines += differs[:_KEYS_SHOWN]
        if len(differs) > _KEYS_SHOWN:
            lines.append(f"  and {len(differs) - _KEYS_SHOWN:,} more keys, which --json lists")
    return "\n".join(lines)
