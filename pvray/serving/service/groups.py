"""A group's forecast, summed from those that are on record for its plants."""

from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
import orjson
import pandas as pd

from pvray.bundle.store import Bundle
from pvray.errors import NotFound
from pvray.forecasting.checks import iso
from pvray.forecasting.totals import Steps, quantile_column, totals_table
from pvray.routing.error_correlation import TotalsPlan
from pvray.serving.messages.schemas import Energies, GroupAnswer
from pvray.serving.service.service import Service
from pvray.serving.store.ledger import Entry


def group_forecast(service: Service, bundle: Bundle, name: str, issued_at: int | None) -> GroupAnswer:
    """By default of the latest issue time that all of its plants have reached."""
    group = bundle.manifest.totals.groups[name]
    entries = [_issued(service, plant, issued_at) for plant in group.plants]
    time = min(entry.issued_at for entry in entries)
    entries = [entry if entry.issued_at == time else _issued(service, entry.plant, time) for entry in entries]
    answers = [orjson.loads(entry.json()) for entry in entries]
    levels = [level for level in answers[0]["quantiles"] if all(level in each["quantiles"] for each in answers)]

    def plants() -> Iterator[Steps]:
        for entry, answer in zip(entries, answers, strict=True):
            site, kw = bundle.manifest.plants[entry.plant].site, np.array(answer["forecast_kw"], np.float64)
            bands = np.reshape([answer["quantiles"][level] for level in levels], (len(levels), len(kw))).T
            yield Steps(
                site, np.full(len(kw), time), entry.start + site.step_seconds * np.arange(len(kw)), kw, bands, kw
            )

    table = totals_table(plants(), TotalsPlan(groups={name: group}), [float(level) for level in levels])
    steps, days = (
        _energies(table[(table["name"] == name) & (table["span"] == span)], levels) for span in ("step", "day")
    )
    return GroupAnswer(
        name=name,
        run=service.name,
        plants=list(group.plants),
        issued_at=datetime.fromtimestamp(time, UTC),
        steps=steps,
        daily_energy=days,
        warnings={answer["plant"]: answer["warnings"] for answer in answers if answer["warnings"]},
    )


def _issued(service: Service, plant: str, time: int | None) -> Entry:
    if (entry := service.issued.at(plant, time)) is None:
        at = f" at {iso(time)}" if time else ""
        raise NotFound(f"issued_at: a group needs all of its plants, and no forecast for {plant} is on record{at}.")
    return entry


def _energies(rows: pd.DataFrame, levels: list[str]) -> Energies:
    quantiles = {level: rows[quantile_column(float(level))].tolist() for level in levels}
    return Energies(time=rows["time"].tolist(), forecast_kwh=rows["forecast_kwh"].tolist(), quantiles=quantiles)
