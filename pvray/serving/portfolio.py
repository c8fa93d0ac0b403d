"""What `pvray plants` and `pvray scores` do. They act on the store, and a running server follows within a second."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.evaluation.prices import Prices, read_prices
from pvray.experiment.availability import AvailablePeriod, periods_of
from pvray.forecasting.checks import iso
from pvray.forecasting.forms.profile import span_of
from pvray.serving.config import RunPaths
from pvray.serving.promotion import served
from pvray.serving.service import roster, settlement
from pvray.serving.service.groups import group_site
from pvray.serving.store.database import Database


def plants(paths: RunPaths) -> pd.DataFrame:
    with _trained(paths) as (database, trained):
        present, every = roster.in_service(trained, database), roster.in_service(trained, database, with_retired=True)
    rows = [
        {
            "plant": name,
            "state": "retired" if name not in present.plants else "new" if plant.is_new else "trained",
            "capacity_kw": plant.site.capacity_kw,
            "groups": " ".join(group for group, members in present.totals.groups.items() if name in members.plants),
            "periods_out": len(plant.site.availability),
        }
        for name, plant in every.plants.items()
    ]
    return pd.DataFrame(rows)


def add(paths: RunPaths, plant: str, keys: Mapping[str, Any], path: str | None) -> list[str]:
    with _trained(paths) as (database, trained):
        return roster.join(database, trained, plant, keys, path)


def retire(paths: RunPaths, plant: str) -> None:
    with _trained(paths) as (database, trained):
        roster.retire(database, trained, plant)


def availability(paths: RunPaths, plant: str, added: Sequence[AvailablePeriod], clear: bool) -> list[AvailablePeriod]:
    """Add periods, with `clear` in place of those that there are, and return them all."""
    with _trained(paths) as (database, trained):

        def present() -> list[AvailablePeriod]:
            return periods_of(roster.find(roster.in_service(trained, database), plant).site)

        if added or clear:
            roster.set_availability(database, trained, plant, [*([] if clear else present()), *added], int(time.time()))
        return present()


def scores(paths: RunPaths, first: date, last: date, prices: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each plant and group over its own days from `first` to `last`, and what was left out."""
    if last < first:
        raise UserError(f"--to {last} comes before --from {first}. Swap them.")
    priced, rows, warnings = read_prices(prices) if prices else None, [], []
    with _trained(paths) as (database, trained):
        manifest = roster.in_service(trained, database, with_retired=True)
        sites = [
            *(plant.site for plant in manifest.plants.values()),
            *(group_site(manifest, n) for n in manifest.totals.groups),
        ]
        for site in sites:
            start, end = span_of(site.timezone, first)[0], span_of(site.timezone, last)[1]
            steps = settlement.delivered(database, manifest, site.id, start, end)
            scored = settlement.period_scores(steps, manifest, paths.name, "", start, end)
            assert scored.period is not None
            row: dict[str, Any] = {"name": site.id, "kind": "plant" if site.id in manifest.plants else "group"}
            row |= scored.scores[0].model_dump(include={"days", "nmae", "nrmse"}) if scored.scores else {}
            row |= scored.period.model_dump(include={"measured_mwh", "long_mwh", "short_mwh"})
            warnings += scored.warnings
            rows.append(row | _costs(steps, priced, warnings) if priced else row)
    table = pd.DataFrame(rows)
    if priced and table["cost"].isna().all() and table["measured_mwh"].any():
        raise UserError(
            f"{prices}: its prices run from {iso(priced.starts[0])} to {iso(priced.starts[-1])}, and miss this period."
        )
    return table, warnings


def _costs(steps: settlement.Delivered, prices: Prices, warnings: list[str]) -> dict[str, float]:
    own, persistence = steps.cost(steps.forecast, prices), steps.cost(steps.persistence, prices)
    errors, name = np.nan_to_num(steps.error_mwh(steps.forecast)), steps.site.id
    if (unpriced := np.isnan(own) & (errors != 0)).any():
        warnings.append(
            f"The prices have gaps, first at {iso(steps.time[unpriced][0])}. The cost of {name} leaves out "
            f"{np.abs(errors[unpriced]).sum():.4g} MWh of error."
        )
    if lacking := int((np.isfinite(own) & np.isnan(persistence)).sum()):
        warnings.append(f"Persistence had nothing to go by in {lacking:,} steps of {name}, which its cost leaves out.")
    if not np.isfinite(own).any():
        return {"cost": np.nan, "persistence_cost": np.nan}
    return {"cost": float(np.nansum(own)), "persistence_cost": float(np.nansum(persistence))}


@contextmanager
def _trained(paths: RunPaths) -> Iterator[tuple[Database, Manifest]]:
    with served(paths) as (database, releases):
        yield database, releases.unverified().manifest
