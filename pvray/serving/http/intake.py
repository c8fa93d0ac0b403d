"""From the body of a request to the run that it is for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pvray.errors import NotFound, UserError
from pvray.features.timeline import span_needed
from pvray.forecasting.checks import iso
from pvray.serving.messages.requests import forecast_request, history_of, weather_of
from pvray.serving.messages.schemas import ForecastRequest, Observations, Receipt
from pvray.serving.runs import Snapshot
from pvray.serving.service.service import ServedRequest
from pvray.serving.store.observations import grid
from pvray.sources.merge import known_at
from pvray.sources.provider import ProviderSource, has_provider

_CLOCK_SLACK_SECONDS = 86400


def is_quick(snapshot: Snapshot, body: ForecastRequest) -> bool:
    """Whether `served_request` may run on the event loop: it has no name to suggest and no weather to fetch."""
    asked = (bundle for service, bundle in snapshot.named(None) if body.run in (None, service.name))
    manifest = next((bundle.manifest for bundle in asked if body.plant in bundle.manifest.plants), None)
    return manifest is not None and (body.weather is not None or not has_provider(manifest, body.plant))


def served_request(snapshot: Snapshot, body: ForecastRequest) -> ServedRequest:
    try:
        (service, bundle), is_known = snapshot.having(body.plant, body.run)[0], True
    except NotFound as error:
        (service, bundle), is_known = snapshot.named(body.run)[0], False
        if body.site is None:
            raise NotFound(f"{error} For a new plant, add `site`.") from None
    asked = ServedRequest(
        service,
        bundle,
        forecast_request(body, bundle),
        record=is_known and body.record and body.model is None,
        fetches=body.weather is None and has_provider(bundle.manifest, body.plant),
    )
    if asked.record and asked.request.issued_at > service.now() + _CLOCK_SLACK_SECONDS:
        asked = replace(asked, record=False).warned("issued_at lies in the future, so this is not recorded.")
    return asked.warned("site is ignored, since the run knows this plant.") if is_known and body.site else asked


def with_provided_weather(requests: Sequence[ServedRequest]) -> list[ServedRequest]:
    """Fetch for the requests that came without weather, all those of one run and issue time at once."""
    done, alike = list(requests), defaultdict(list)
    for at, asked in enumerate(requests):
        if asked.fetches:
            site = asked.request.site
            is_known = site.id in asked.bundle.manifest.plants  # new plants may share an id and differ in position
            alike[asked.bundle, asked.request.issued_at, None if is_known else site].append(at)
    for (bundle, now, _), positions in alike.items():
        manifest, clock = bundle.manifest, requests[positions[0]].service.now()
        provider = ProviderSource(manifest, list({requests[at].request.site for at in positions}), now, now=clock)
        for at in positions:
            request = requests[at].request
            span = span_needed(request.site, manifest.task, manifest.cleaning, now, now)
            known = known_at(now, [provider], request.site, span, manifest.spec.layout)
            request = replace(request, weather=known.newest_weather(now))
            done[at] = replace(requests[at], request=request).warned(*known.troubles.values())
    return done


def observe(snapshot: Snapshot, body: Observations) -> Receipt:
    """Store the readings for every run that has the plant. A column need be known to only one of them."""
    served = snapshot.having(body.plant, body.run)
    sites = [bundle.manifest.plants[body.plant].site for _, bundle in served]
    runs = [service.name for service, _ in served]
    if len(set(map(grid, sites))) > 1:
        raise UserError(
            f"run: {body.plant} has a different grid in each of {', '.join(runs)}. Name the one that is meant."
        )
    layouts = [bundle.manifest.spec.layout for _, bundle in served]
    history = history_of(body.history, sites[0], sorted({name for layout in layouts for name in layout.observed}))
    weather = weather_of(body.weather, sites[0], sorted({name for layout in layouts for name in layout.forecast}))
    if not history.columns and not weather.columns:
        raise UserError("history: there is nothing to store. Send history or weather, with a column of values.")
    if len(history.time) and (last := history.time.max()) > served[0][0].now() + _CLOCK_SLACK_SECONDS:
        raise UserError(f"history.time: {iso(last)} lies in the future, so it cannot have been measured.")
    reasons = [service.observe(bundle, body.plant, history, weather) for service, bundle in served if body.record]
    warnings = [reason for reason in dict.fromkeys(reasons) if reason]
    rows = {"history_rows": len(history.time), "weather_rows": len(weather.time)}
    return Receipt(plant=body.plant, runs=runs, warnings=warnings, **rows)
