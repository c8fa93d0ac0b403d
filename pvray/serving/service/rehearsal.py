"""The requests that a bundle carries, one for each plant."""

import logging
import subprocess
import sys
from collections.abc import Iterable
from textwrap import shorten

import orjson

from pvray.bundle.store import Bundle
from pvray.errors import UserError
from pvray.forecasting.request import windows_of
from pvray.models.pretrained.checkpoint import MissingWeights
from pvray.serving.messages.requests import forecast_request
from pvray.serving.messages.schemas import ForecastRequest
from pvray.storage import Location

logger = logging.getLogger(__name__)

_VERDICT = "Objection:"  # libraries print too


def example(bundle: Bundle, plant: str) -> bytes | None:
    return bundle.blobs.get(bundle.manifest.plants[plant].example).get("request.json")


def first_example(bundle: Bundle) -> bytes | None:
    return next(filter(None, (example(bundle, plant) for plant in bundle.manifest.plants)), None)


def rehearse(bundle: Bundle, members: Iterable[str]) -> None:
    """Run members on an example. That proves that they work, and spares the first request imports and compiling."""
    if (body := first_example(bundle)) is None:
        return
    name = "the router"
    try:
        windows = windows_of(bundle.manifest, forecast_request(ForecastRequest(**orjson.loads(body)), bundle))
        bundle.router.expected_errors(windows)
        for name in members:
            try:
                bundle.ensemble.members[name].predict(windows)
            except MissingWeights as error:
                logger.warning("Forecasts go on without %s: %s", name, error)
    except Exception as error:
        reason = shorten(f"{type(error).__name__}: {error}", 200)
        raise UserError(
            f"The bundle {bundle.version} cannot forecast its own example, since {name} fails ({reason}). It was "
            f"made with pvray {bundle.manifest.libraries.get('pvray')}; train again with this installation."
        ) from error


def objection_to(bundle: Bundle) -> str:
    """Say why the bundle cannot forecast its example, if it cannot."""
    try:
        rehearse(bundle, bundle.manifest.members)
    except UserError as error:
        return str(error)
    return ""


def verify_apart(place: Location) -> str:
    """Verify a bundle and return `objection_to` it, in a process that takes the members' libraries with it."""
    done = subprocess.run([sys.executable, "-m", __name__, str(place)], capture_output=True, text=True)
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2]
        raise UserError(reason or f"{place}: the check of its models was killed. Free some memory.")
    return done.stdout.rpartition(_VERDICT)[2].strip()


if __name__ == "__main__":
    try:
        (opened := Bundle.open(sys.argv[1])).verify()
    except UserError as error:
        sys.exit(" ".join(str(error).split()))
    print(_VERDICT, objection_to(opened))
