"""`pvray explain --day`: finding the day in a server's store or in the backtest, and telling of it."""

import time
from contextlib import nullcontext, suppress
from datetime import date, datetime

from pvray.bundle.manifest import Manifest
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.errors import UserError, suggest
from pvray.forecasting.past_days import account
from pvray.forecasting.past_days.backtested import Backtested
from pvray.forecasting.past_days.evidence import PastDay, past_day
from pvray.serving.config import RunPaths
from pvray.serving.promotion import NotServed, served
from pvray.serving.service import roster
from pvray.serving.service.past_days import DeliveredDays
from pvray.values import zone

_WARNINGS_SHOWN = 5


def find_day(run: str, plant: str | None, written: str, state: str | None, store: str | None) -> PastDay:
    """What a server delivered comes before the backtest."""
    day, paths, folder = _date(written), RunPaths.of(run, state, store), RunFolder.of(run)
    plants: set[str] = set()
    searched = []
    # Unless the user names a state or a store, the run need not have been served.
    with nullcontext() if state or store else suppress(NotServed), served(paths) as (database, releases):
        trained = releases.unverified().manifest
        manifest = roster.in_service(trained, database, with_retired=True)
        plants.update(manifest.plants)
        plant, archive = _named(plant, manifest), DeliveredDays(database, manifest, int(time.time()))
        if plant in manifest.plants and (found := past_day(archive, manifest, plant, day)):
            return found
        searched.append("The server delivered none, or that day is still to come.")
    if folder.backtest.exists():
        manifest = Bundle.open(folder.bundle).manifest
        plants.update(manifest.plants)
        plant = _named(plant, manifest)
        if plant in manifest.plants:
            if found := past_day(Backtested(folder, manifest), manifest, plant, day):
                return found
            searched.append(_test_period(folder, plant))
    if not plants:
        Bundle.open(run)  # which refuses what is no run at all
        raise UserError(f"--day: {run} has no backtest and has not been served. Give the server's --state or --store.")
    if plant not in plants:
        raise UserError(f"--plant: this run has no plant {plant!r}. {suggest(str(plant), plants)}")
    raise UserError(f"--day: there is no forecast of {plant} for the daylight of {day}. {' '.join(searched)}")


def tell(day: PastDay) -> None:
    clock = zone(day.site.timezone)
    issues = day.forecasts.issued_at[day.is_daylight]
    times = dict.fromkeys(f"{datetime.fromtimestamp(at, clock):%Y-%m-%d %H:%M}" for at in (issues.min(), issues.max()))
    print(f"{day.site.id}, {day.day}, in {day.site.timezone} time. Issued {' to '.join(times)}, from {day.origin}.")
    print(account.summary(day))
    print(f"\nMain cause: {account.main_cause(day)}.")
    for finding in account.findings(day):
        print(f"  {finding}")
    for warning in day.forecasts.warnings[:_WARNINGS_SHOWN]:
        print(f"  Warned at the time: {warning}")


def _date(written: str) -> date:
    try:
        day = date.fromisoformat(written)
    except ValueError:
        raise UserError(f"--day {written}: write a date, like 2024-06-01.") from None
    if not 1970 < day.year < 2200:
        raise UserError(f"--day {written}: choose one in the years 1971 to 2199.")
    return day


def _named(plant: str | None, manifest: Manifest) -> str:
    names = list(manifest.plants)
    if plant is None and len(names) > 1:
        raise UserError(f"This run has several plants. Choose one with --plant: {', '.join(names[:20])}.")
    return plant or names[0]


def _test_period(folder: RunFolder, plant: str) -> str:
    daily = folder.scores().daily
    if (days := daily["day"][daily["plant"] == plant]).empty:
        return "The backtest has no scores for it."
    return f"Its backtest runs from {days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}."
