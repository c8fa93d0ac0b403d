"""The routes for running a portfolio: plants that come and go, their availability, groups, days and scores."""

from datetime import date
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Query, Response

from pvray.errors import NotFound, UserError
from pvray.experiment.availability import AvailablePeriod, periods_of, with_availability
from pvray.features.schedule import DAY
from pvray.forecasting.forms import render
from pvray.serving.http.guard import JSON
from pvray.serving.http.routing import CSV, OR_CSV, Market, Moment, RunQuery, TrajectoriesQuery, moment, router_for
from pvray.serving.messages.answers import as_csv
from pvray.serving.messages.schemas import DayAnswer, GroupAnswer, GroupInfo, LiveScores, Standing
from pvray.serving.runs import Served, ServedRuns
from pvray.serving.service import profiles, roster, scores, settlement
from pvray.serving.service.days import day_of
from pvray.serving.service.groups import group_answer, group_forecast, group_site

_PLANT_KEYS = "A plant's keys of the experiment file, without `path` and `source`, and any `groups` to join."


def portfolio(runs: ServedRuns) -> APIRouter:
    router = router_for("Portfolio")

    @router.get("/plants/{plant:path}/availability")
    def availability(plant: str, run: RunQuery = None) -> list[AvailablePeriod]:
        """The periods in which the plant has less than its capacity."""
        _, bundle = runs.with_retired().having(plant, run)[0]
        return periods_of(bundle.manifest.plants[plant].site)

    @router.put("/plants/{plant:path}/availability")
    def set_availability(
        plant: str, periods: Annotated[list[AvailablePeriod], Body(max_length=10_000)], run: RunQuery = None
    ) -> list[AvailablePeriod]:
        """Replace all its periods, in every run that has the plant. The present forecast follows at once."""
        served = runs.present().having(plant, run)
        for _, bundle in served:  # so that a refusal by one run changes no other
            with_availability(bundle.manifest.plants[plant].site, periods)
        for service, _ in served:
            roster.set_availability(service.database, service.release.trained, plant, periods, service.now())
            service.release.refresh()
        return availability(plant, run)

    @router.get("/plants/{plant:path}/scores")
    def live_scores(plant: str, run: RunQuery = None, start: Moment = None, end: Moment = None) -> LiveScores:
        """How the bundle in service has done over its last week, or with `start`, how all that was delivered has."""
        service, bundle = runs.with_retired().having(plant, run)[0]
        if start is None and end is None:
            return scores.last_week(service.database, service.name, bundle, plant)
        return _period((service, bundle), plant, start, end)

    @router.put("/plants/{plant:path}")
    def add_plant(
        plant: str, keys: Annotated[dict[str, Any], Body(description=_PLANT_KEYS)], run: RunQuery = None
    ) -> Standing:
        """Put a plant in service, by default in the first run. It joins the schedule at once."""
        service, _ = runs.present().named(run)[0]
        groups = roster.join(service.database, service.release.trained, plant, keys)
        service.release.refresh()
        return Standing(plant=plant, runs=[service.name], in_service=True, groups=groups)

    @router.delete("/plants/{plant:path}")
    def retire_plant(plant: str, run: RunQuery = None) -> Standing:
        """Retire a plant from every run that has it. Its forecasts, observations and scores stay readable."""
        served = runs.with_retired().having(plant, run)
        for service, _ in served:
            roster.check_not_the_last(service.bundle.manifest, plant)
        for service, _ in served:
            roster.retire(service.database, service.release.trained, plant)
            service.release.refresh()
        return Standing(plant=plant, runs=[service.name for service, _ in served], in_service=False, groups=[])

    @router.get("/groups")
    def list_groups() -> list[GroupInfo]:
        """List each run's groups of plants."""
        return runs.present().groups()

    @router.get("/groups/{group:path}/forecast", response_model=GroupAnswer, responses=OR_CSV)
    def forecast_of_a_group(
        group: str,
        market: Market,
        run: RunQuery = None,
        issued_at: Moment = None,
        format: Literal["json", "csv", "bid"] = "json",
        trajectories: TrajectoriesQuery = None,
    ) -> Response:
        """A group's energy by step and by day, from its plants' recorded forecasts of one issue time."""
        (service, bundle), time = runs.present().having_group(group, run), moment("issued_at", issued_at)
        if format == "bid" and trajectories is not None:
            raise UserError("trajectories: a bid has no place for them. Ask for the format json or csv.")
        # A past forecast may have had plants that have since retired.
        manifest = runs.with_retired().having_group(group, service.name)[1].manifest
        manifest = manifest.model_copy(update={"totals": bundle.manifest.totals})
        entry, site = group_forecast(service.issued, manifest, group, time, trajectories), group_site(manifest, group)
        if format == "csv":
            return Response(as_csv([entry.json()]), media_type=CSV)
        if format == "bid":
            now = time or service.now()
            return Response(
                render(format, profiles.of_group(service, bundle, site, entry, now), now, market), media_type=CSV
            )
        return Response(group_answer(entry, site.step_seconds).model_dump_json(), media_type=JSON)

    @router.get("/groups/{group:path}/scores")
    def scores_of_a_group(group: str, run: RunQuery = None, start: Moment = None, end: Moment = None) -> LiveScores:
        """How the group's delivered forecasts have done, by default over the last week."""
        return _period(runs.with_retired().having_group(group, run), group, start, end)

    @router.get("/day")
    def one_day(
        day: Annotated[date | None, Query(description="By default today.")] = None,
        plant: str | None = None,
        group: str | None = None,
        run: RunQuery = None,
    ) -> DayAnswer:
        """A local day's forecast beside its measurements: of a plant, of a group, or else of a whole run."""
        if plant is not None and group is not None:
            raise UserError("group: ask for a plant or for a group, not for both.")
        if day and not 1970 < day.year < 2200:
            raise NotFound(f"day: {day} is outside the years 1971 to 2199.")
        if plant is not None:
            return day_of(*runs.with_retired().having(plant, run)[0], [plant], day)
        if group is not None:
            service, bundle = runs.present().having_group(group, run)
            return day_of(service, bundle, bundle.manifest.totals.groups[group].plants, day)
        service, bundle = runs.present().named(run)[0]
        return day_of(service, bundle, list(bundle.manifest.plants), day)

    return router


def _period(served: Served, name: str, start: str | None, end: str | None) -> LiveScores:
    service, bundle = served
    last = moment("end", end) or service.now()
    first = moment("start", start) or last - 7 * DAY
    steps = settlement.delivered(service.database, bundle.manifest, name, first, last)
    return settlement.period_scores(steps, bundle.manifest, service.name, bundle.version, first, last)
