"""A plant's stored forecasts and measurements as power over time, for the consumers' forms and the status."""

import numpy as np
import orjson

from pvray.bundle.store import Bundle
from pvray.features.schedule import on_grid
from pvray.forecasting.forms.profile import Curve, Profile, local_day
from pvray.serving.service.service import Service
from pvray.serving.service.standing import as_it_stands
from pvray.serving.store import ledger
from pvray.serving.store.source import stored_measurements
from pvray.site import Site


def forecast(
    service: Service, bundle: Bundle, site: Site, since: int, last: int | None, *, as_issued: bool = False
) -> Profile | None:
    """Join the forecasts up to the issue time `last`, by default all, so that each time has the newest that covers it.

    With a day-ahead task today comes from yesterday's forecast, and with an hourly one the morning from earlier ones.
    """
    entries = service.issued.covering(bundle.manifest, site, since, last)
    if not as_issued:
        entries = [as_it_stands(entry, bundle.manifest) for entry in entries]
    return Profile.of(site, [curve(site, entry) for entry in entries], since) if entries else None


def current(service: Service, bundle: Bundle, site: Site, issued_at: int | None) -> tuple[Profile, int] | None:
    """Return the forecast as it stands, or as it stood at an issue time, and the moment for which to show it."""
    if (entry := service.issued.at(site.id, issued_at)) is None:
        return None
    now = issued_at or service.now()
    since, _ = local_day(site.timezone, min(now, entry.issued_at))
    profile = forecast(service, bundle, site, since, entry.issued_at, as_issued=issued_at is not None)
    return None if profile is None else (profile, now)


def of_group(service: Service, bundle: Bundle, site: Site, latest: ledger.Entry, now: int) -> Profile:
    """Lay a group's latest forecast over those that were recorded before it."""
    since, _ = local_day(site.timezone, min(now, latest.issued_at))
    earlier = service.issued.covering(bundle.manifest, site, since, latest.issued_at - 1)
    return Profile.of(site, [curve(site, entry) for entry in (*earlier, latest)], since)


def measured(service: Service, site: Site, first: int, last: int) -> Profile | None:
    """Readings that cannot be power are left out, and a meter's draw at night counts as none."""
    step = site.step_seconds
    start, end = on_grid(site, np.array([first - step, last + step])).tolist()
    stored = stored_measurements(service.database, site, (start, end))
    if "power_kw" not in stored.columns:
        return None
    kw = stored.columns["power_kw"].astype(np.float64)
    kw = np.where(
        (kw > 5 * max(site.limit_kw, site.capacity_kw)) | (kw < -0.1 * site.capacity_kw), np.nan, np.maximum(kw, 0)
    )
    return Profile.of(site, [Curve(stored.time, kw)], first)


def curve(site: Site, entry: ledger.Entry) -> Curve:
    answer = orjson.loads(entry.json())
    kw = np.array(answer["forecast_kw"], np.float64)
    quantiles = {float(level): np.array(values, np.float64) for level, values in answer["quantiles"].items()}
    return Curve(entry.start + site.step_seconds * np.arange(len(kw)), kw, quantiles, entry.issued_at)
