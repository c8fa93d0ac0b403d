"""The forecast as it stands, for a caller without a store: the day's earlier part comes from earlier issues."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pvray.bundle.store import Bundle
from pvray.features.schedule import issue_times, plan_issues, reach
from pvray.forecasting.forecaster import answer
from pvray.forecasting.forms.profile import Curve, Profile, local_day
from pvray.forecasting.reissuing import with_record
from pvray.forecasting.request import Forecast, Request


def standing_forecasts(bundle: Bundle, request: Request) -> list[Forecast]:
    """Return the request's forecast after those that cover its day until then, which share its adaptation."""
    task, site = bundle.manifest.task, request.site
    midnight, _ = local_day(site.timezone, request.issued_at)
    earlier = issue_times(task, site, midnight - reach(task), request.issued_at - 1)
    last_to_begin = np.flatnonzero(plan_issues(task, site, earlier).first <= midnight).max(initial=0)
    request = with_record(bundle, request)
    return answer(bundle, [*(replace(request, issued_at=int(time)) for time in earlier[last_to_begin:]), request])


def profile_of(forecasts: Sequence[Forecast]) -> Profile:
    """Join one plant's forecasts, the newest last, from the start of the day on which that was issued."""
    curves = [Curve(f.seconds, f.forecast_kw, f.quantiles, int(f.issued_at.timestamp())) for f in forecasts]
    site = forecasts[-1].site
    assert site is not None
    return Profile.of(site, curves, local_day(site.timezone, curves[-1].issued_at)[0])
