"""Forecasting from a bundle, with no cluster. The server and `pvray forecast` both come through here."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from math import isfinite

import numpy as np
import pandas as pd

from pvray.arrays import Bools, Floats, Ints
from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.errors import UserError, suggest
from pvray.evaluation.metrics import interval
from pvray.features.windows import Windows
from pvray.forecasting.caveats import Caveats
from pvray.forecasting.checks import issue_time, readings
from pvray.forecasting.neighbours import NeighbourReader, neighbour_sites, silence_warning
from pvray.forecasting.reasons import reason_for
from pvray.forecasting.reissuing import record_since, with_record
from pvray.forecasting.request import Forecast, Request, Share, batch_windows, derated, totals_of
from pvray.forecasting.trajectories import check_trajectories
from pvray.models.contract import Explanation, Prediction
from pvray.routing.adaptation import adapted
from pvray.routing.ensemble import Routed
from pvray.site import Site
from pvray.sources.contract import Contribution, DataSource, Rank
from pvray.sources.merge import FOREVER, known_at
from pvray.sources.provider import ProviderSource, attributions

logger = logging.getLogger(__name__)

RunMember = Callable[[str, Windows], Prediction]
"""Forecasts with a named member. A server wraps it to set a time limit, or to call another deployment."""


class Forecaster:
    """A trained run, ready to forecast."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._manifest = bundle, bundle.manifest

    @property
    def plants(self) -> list[str]:
        return list(self._manifest.plants)

    @property
    def version(self) -> str:
        return self._bundle.version

    def forecast(
        self,
        plant: str,
        issued_at: str | datetime,
        history: pd.DataFrame | None = None,
        weather: pd.DataFrame | None = None,
        *,
        model: str | None = None,
        quantiles: Sequence[float] | None = None,
        scenarios: bool = False,
        explain: bool = False,
        neighbours: Mapping[str, pd.DataFrame] | None = None,
        trajectories: int | None = None,
    ) -> Forecast:
        """Forecast one plant.

        `history` has `power_kw` and the observed weather, and `weather` the forecast weather, both under the
        experiment's names and with zone-aware times as the index or in a `time` column. The members read nine days
        of history, and the weather from then until three hours after the last target. Up to two months more let
        the router adapt to its own misses, and all since the run's data let it follow the plant's size. Where a column
        `curtailed` is not 0, the power is ignored. Without `weather`, a run that has a provider fetches it.
        `issued_at` may be `now`. In a run that uses neighbours, `neighbours` has other plants' histories by their ids.
        `trajectories` adds that many of `Forecast.trajectories` to its `to_frame()`.
        """
        site, layout = site_of(self._bundle, plant), self._manifest.spec.layout
        now = issue_time(issued_at, self._manifest.task, site)
        sent = Contribution(
            Rank.REQUEST,
            readings(history, "history", site, ("power_kw", *layout.observed)),
            readings(weather, "weather", site, (*layout.forecast, "issued_at")),
        )
        sources: list[DataSource] = [sent]
        since = record_since(self._manifest, now, int(sent.measured.time.min(initial=now)))
        histories = {
            other.id: readings(neighbours[other.id], f"neighbours.{other.id}", other, ("power_kw", *layout.observed))
            for other in neighbour_sites(self._manifest, site)
            if neighbours and other.id in neighbours
        }
        if weather is None:
            sources.append(ProviderSource(self._manifest, [site], now, since))
        request = replace(
            request_from(self._manifest, site, now, sources),
            model=model,
            quantiles=None if quantiles is None else tuple(sorted(set(quantiles))),
            scenarios=scenarios,
            explain=explain,
            trajectories=trajectories,
            neighbours=NeighbourReader.of_histories(self._manifest, histories).around(site, now, since),
        )
        return answer_alone(self._bundle, request)

    @property
    def groups(self) -> dict[str, list[str]]:
        return {name: list(group.plants) for name, group in self._manifest.totals.groups.items()}

    def totals(self, forecasts: Sequence[Forecast]) -> pd.DataFrame:
        """Return the kWh of each plant's whole days, and of each step and day of the groups whose plants are all there.

        The columns are those of `totals.parquet`, without the measured energy.
        """
        return totals_of(forecasts, self._manifest.totals)


def request_from(manifest: Manifest, site: Site, issued_at: int, sources: Sequence[DataSource]) -> Request:
    """Ask for a forecast with all that these sources had by its issue time, however far back they reach."""
    known = known_at(issued_at, sources, site, (site.phase_seconds, FOREVER), manifest.spec.layout)
    return Request(site, issued_at, known.measured, known.weather, warnings=tuple(known.troubles.values()))


def site_of(bundle: Bundle, plant: str) -> Site:
    if plant not in bundle.manifest.plants:
        raise UserError(f"plant: this run has no plant {plant!r}. {suggest(plant, bundle.manifest.plants)}")
    return bundle.manifest.plants[plant].site


def check(bundle: Bundle, request: Request) -> None:
    """Refuse what the bundle cannot do."""
    if request.model is not None and request.model not in bundle.manifest.members:
        raise UserError(
            f"model: this run has no member {request.model!r}. {suggest(request.model, bundle.manifest.members)}"
        )
    if request.quantiles is not None and not (
        request.quantiles and all(0.001 <= q <= 0.999 for q in request.quantiles)
    ):
        raise UserError("quantiles: give one or more levels from 0.001 to 0.999.")
    if request.trajectories is not None:
        manifest = bundle.manifest
        check_trajectories(
            request.trajectories, request.quantiles or manifest.task.quantiles, manifest.spec.layout.steps
        )


def answer(bundle: Bundle, requests: Sequence[Request], run: RunMember | None = None) -> list[Forecast]:
    """Forecast many requests at once. Each gets the numbers that it would get alone."""
    batches: dict[object, list[int]] = {}
    for position, request in enumerate(requests):
        check(bundle, request)
        batches.setdefault((request.model, request.quantiles), []).append(position)
    run = run or (lambda name, windows: bundle.ensemble.members[name].predict(windows))
    forecasts: dict[int, Forecast] = {}
    for positions in batches.values():
        forecasts |= zip(positions, _answer_alike(bundle, [requests[at] for at in positions], run), strict=True)
    return [derated(forecasts[position]) for position in range(len(requests))]


def answer_alone(bundle: Bundle, request: Request) -> Forecast:
    """Forecast with no record of earlier forecasts to go by."""
    return answer(bundle, [with_record(bundle, request)])[0]


def _answer_alike(bundle: Bundle, requests: Sequence[Request], run: RunMember) -> list[Forecast]:
    """Answer requests that ask for the same model and levels."""
    manifest, ensemble = bundle.manifest, bundle.ensemble
    names, levels = list(ensemble.members), requests[0].quantiles or manifest.task.quantiles
    windows, sizes = batch_windows(manifest, requests)
    own: list[dict[str, tuple[Floats, Floats]]] = [{} for _ in requests]
    daytime, time = windows.daytime(), windows.time()

    def run_some(name: str, positions: Ints) -> Prediction:
        chosen = windows if len(positions) == len(windows) else windows[positions]
        prediction = run(name, chosen)
        alone = ensemble.alone(prediction, chosen, interval(manifest.task.quantiles))
        kw = chosen.per_site(lambda site: site.capacity_kw)
        point_kw, bounds_kw = alone.point * kw, alone.quantiles.swapaxes(1, 2) * kw[..., None]
        for at in np.flatnonzero(np.isfinite(alone.point).all(axis=1)):
            own[positions[at]][name] = point_kw[at], bounds_kw[at]
        return prediction

    recent = [[request.recent_errors.get(name, np.nan) for name in manifest.router.members] for request in requests]
    routed = ensemble.route(
        windows,
        levels,
        recent=np.array(recent, np.float32),
        run=run_some,
        member=requests[0].model,
    )
    for column, name in enumerate(manifest.router.members if manifest.router.uses_recent_errors else ()):
        idle = [at for at, request in enumerate(requests) if request.every_member and name not in own[at]]
        if idle := [at for at in idle if not routed.failed[at, column] and daytime[at].any()]:
            with suppress(Exception):  # the forecast does not need it
                run_some(name, np.array(idle))
    adapts = manifest.router.adapts and requests[0].model is None
    adaptations = [request.adaptation if adapts else None for request in requests]
    point, quantiles = map(windows.in_kw, adapted(windows, routed.finished, adaptations))

    forecasts, caveats = [], Caveats(manifest, windows)
    for at, request in enumerate(requests):
        steps, kw = slice(windows.index["length"][at]), request.site.capacity_kw
        route = _route(names, routed, at, daytime[at], kw)
        scenarios = manifest.scenarios.predict(windows[at : at + 1]) if request.scenarios else {}
        explanations, unexplained = _explain(bundle, route, windows[at : at + 1]) if request.explain else ({}, [])
        failed = [names[member] for member in np.flatnonzero(routed.failed[at])]
        silence = silence_warning(manifest, request.site, request.neighbours, request.issued_at)
        answered = dict(zip(names, routed.weights[at].T > 0, strict=True))
        forecasts.append(
            Forecast(
                plant=request.site.id,
                issued_at=pd.Timestamp(request.issued_at, unit="s", tz="UTC"),
                seconds=time[at, steps],
                forecast_kw=point[at, steps],
                quantiles=dict(zip(levels, quantiles[at, steps].T, strict=True)),
                route=route,
                reason=reason_for(manifest.router, names, routed, at, daytime[at], request.model),
                warnings=(
                    *request.warnings,
                    *caveats.of(at, failed, answered, sizes[at], request.is_update),
                    *silence,
                    *unexplained,
                ),
                version=bundle.version,
                adaptation=adaptations[at],
                unadapted_kw=in_kw(routed.prediction.point[at, steps], kw),
                unadapted_interval_kw=in_kw(routed.core[at, steps, ::2].T, kw),
                members_kw={name: values[steps] for name, (values, _) in own[at].items()},
                member_intervals_kw={name: bounds[:, steps] for name, (_, bounds) in own[at].items()},
                scenarios={name: in_kw(values[0, steps], kw) for name, values in scenarios.items()},
                explanations=explanations,
                site=request.site,
                sizes=sizes[at],
                step_correlation=manifest.totals.across_steps,
                dependence=manifest.totals.dependence,
                trajectories_asked=request.trajectories,
                attributions=tuple(attributions(manifest, request.site.id)),
            )
        )
    return forecasts


def _explain(bundle: Bundle, route: Sequence[Share], window: Windows) -> tuple[dict[str, list[Explanation]], list[str]]:
    """Return the chosen members' explanations, and a warning for each that failed: none is worth a forecast."""
    explanations, warnings = {}, []
    for share in route:
        try:
            for model in bundle.ensemble.members[share.model].models(window.sites[window.plant[0]].id)[:1]:
                explanations[share.model] = model.explain(window)
        except Exception:
            logger.exception("The member %s failed to explain", share.model)
            warnings.append(f"The member {share.model} could not explain its forecast.")
    return explanations, warnings


def in_kw(per_unit: Floats, capacity_kw: float) -> Floats:
    return per_unit.astype(np.float64) * capacity_kw


def _route(names: list[str], routed: Routed, at: int, daytime: Bools, capacity_kw: float) -> tuple[Share, ...]:
    if not daytime.any():
        return ()
    weights = routed.weights[at, daytime].mean(axis=0).tolist()
    errors = (routed.expected_errors[at, daytime].mean(axis=0) * capacity_kw).tolist()
    shares = map(Share, names, weights, (error if isfinite(error) else None for error in errors))
    return tuple(sorted((share for share in shares if share.weight > 0), key=lambda share: -share.weight))
