"""The routes of Solcast's rooftop API, so that its clients work by changing a host."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query

from pvray.forecasting.forms.solcast import solcast_actuals, solcast_forecasts, solcast_site
from pvray.serving.http.guard import SOLCAST
from pvray.serving.http.routing import RunQuery, refusals
from pvray.serving.runs import ServedRuns
from pvray.serving.service import profiles

Hours = Annotated[int, Query(ge=1, le=24 * 31)]


def solcast(runs: ServedRuns) -> APIRouter:
    router = APIRouter(prefix=f"{SOLCAST}rooftop_sites", tags=["Solcast"], responses=refusals(401, 403, 404, 422, 503))

    @router.get("")
    def rooftop_sites() -> dict[str, Any]:
        """Each plant once, since clients add up all the sites that are listed."""
        sites = [solcast_site(site) for site in runs.present().sites()]
        return {"total_records": len(sites), "page_count": 1, "current_page": 1, "sites": sites}

    @router.get("/{plant:path}/forecasts")
    def rooftop_forecasts(plant: str, hours: Hours | None = None, run: RunQuery = None) -> dict[str, Any]:
        """Half-hours in kW, from the present one for as long as the forecast lasts."""
        service, bundle = runs.present().having(plant, run)[0]
        if (found := profiles.current(service, bundle, bundle.manifest.plants[plant].site, None)) is None:
            # Home Assistant tries again after this status, and gives up after others.
            raise HTTPException(503, f"No forecast for {plant} has been issued yet.", {"Retry-After": "10"})
        profile, now = found
        return solcast_forecasts(profile, profile.present(now), hours)

    @router.get("/{plant:path}/estimated_actuals")
    def rooftop_estimated_actuals(plant: str, hours: Hours = 168, run: RunQuery = None) -> dict[str, Any]:
        """The measured half-hours in kW, the newest first."""
        service, bundle = runs.present().having(plant, run)[0]
        site, now = bundle.manifest.plants[plant].site, service.now()
        return solcast_actuals(profiles.measured(service, site, now - 3600 * (hours + 1), now), now, hours)

    return router
