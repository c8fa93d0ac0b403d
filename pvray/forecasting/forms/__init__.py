"""A forecast in the forms that other programs read. The server and `pvray forecast --format` share them."""

from collections.abc import Callable
from typing import Literal

import orjson

from pvray.forecasting.forms.bid import MarketDay, bid_file
from pvray.forecasting.forms.energy_managers import emhass, evcc, home_assistant
from pvray.forecasting.forms.profile import Profile
from pvray.forecasting.forms.solcast import solcast_forecasts

Form = Literal["solcast", "evcc", "emhass", "home-assistant", "bid"]

_JSON_FORMS: dict[str, Callable[[Profile, int], object]] = {
    "solcast": solcast_forecasts,
    "evcc": evcc,
    "emhass": emhass,
}


def render(form: Form, profile: Profile, now: int, market: MarketDay) -> bytes:
    """Write the profile as it stands at `now`. A bid is CSV, and the others are JSON."""
    if form == "home-assistant":
        return orjson.dumps(home_assistant(profile, now))
    now = profile.present(now)
    return bid_file(profile, now, market).encode() if form == "bid" else orjson.dumps(_JSON_FORMS[form](profile, now))
