"""A stand-in for Open-Meteo on loopback, with its Previous Runs and Single Runs APIs and their ways of failing.

`with StandIn() as service:` serves at `service.url`. The `open_meteo` fixture also points pvray at it.
"""

import json
import re
import threading
from contextlib import suppress
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from time import sleep
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit
from zlib import crc32

import numpy as np
import pandas as pd

from pvray.sky import sky
from tests.synthetic import make_site

HOUR, DAY = 3600, 86400
MODELS = {  # hours between runs, and from a run's start until it is published
    "ecmwf_ifs": (6, 8),
    "ecmwf_ifs025": (6, 9),
    "icon_global": (6, 5),
    "gfs_global": (6, 8),
    "icon_eu": (3, 4),
    "icon_d2": (3, 2),
}
STEADY = {"relative_humidity_2m": 60, "wind_speed_10m": 3, "wind_direction_10m": 200, "surface_pressure": 990}
FAULTS = {
    "429": (429, '{"error": true, "reason": "Too many concurrent requests"}'),
    "minute": (
        429,
        '{"error": true, "reason": "Minutely API request limit exceeded. Please try again in one minute."}',
    ),
    "day": (429, '{"error": true, "reason": "Daily API request limit exceeded. Please try again tomorrow."}'),
    "500": (500, "Internal Server Error"),
}


class Asked(NamedTuple):
    model: str
    variable: str
    position: tuple
    time: np.ndarray
    run: np.ndarray
    """The start of the run that each value is from."""

    @property
    def published(self):
        return self.run + MODELS[self.model][1] * HOUR


def noise(time, name):
    """A smooth made-up series of unit variance, the same whichever span asks for it."""
    random = np.random.default_rng(crc32(name.encode()))
    hours, phases = np.exp(random.uniform(np.log(10), np.log(200), 40)), random.uniform(0, 2 * np.pi, 40)
    return np.sin(np.asarray(time)[:, None] / (hours * HOUR) * 2 * np.pi + phases).sum(axis=1) / np.sqrt(20)


def clearness(time):
    """The true share of the clear sky."""
    return np.clip(0.62 + 0.25 * noise(time, "truth"), 0.08, 1)


@lru_cache
def _site(position):
    return make_site(latitude=position[0], longitude=position[1], interval_label="ending")


def clear_ghi(position, time):
    return sky(_site(position), int(time[0]), len(time)).clear_ghi


def true_table(site, start, days):
    """The `power_kw` of a plant under the stand-in's true sky."""
    time = pd.date_range(start, periods=days * DAY // site.step_seconds, freq=site.step, tz="UTC", name="time")
    seconds = time.as_unit("s").asi8
    clear = sky(site, int(seconds[0]), len(seconds)).clear_poa / 1000
    power = site.capacity_kw * 0.85 * clear * clearness(seconds + site.seconds_to_middle)
    return pd.DataFrame({"power_kw": power.round(4)}, index=time)


def made_up(asked, error=0.15):
    """The true sky, with an error that is each model's own and differs a little from run to run."""
    own = noise(asked.time, asked.model) + 0.3 * noise(asked.run * 7, f"{asked.model} run")
    share = np.clip(clearness(asked.time - HOUR / 2) + error * own, 0.03, 1.05)
    ghi = share * clear_ghi(asked.position, asked.time)
    values = {"shortwave_radiation": ghi, "diffuse_radiation": ghi * np.clip(1.15 - share, 0.15, 1)}
    values |= {"temperature_2m": 8 + ghi / 100, "cloud_cover": 100 * (1 - share.clip(max=1)), "snowfall": 0}
    return (values | STEADY)[asked.variable]


class StandIn:
    def __init__(self, weather=made_up):
        self.weather = weather
        """From an `Asked` to its values, NaN for null."""
        self.requests = []
        """The query of each, with its `key`."""
        self.fault = lambda number, query: None
        """From a request to None, `cut`, `trickle`, or a name in FAULTS."""
        self.key = None
        self.missing_runs = set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *details):
        self._server.shutdown()
        self._server.server_close()

    def answer(self, query):
        self.requests.append(query)
        if (fault := self.fault(len(self.requests), query)) in FAULTS:
            return FAULTS[fault]
        query["fault"] = fault
        if self.key and query["key"] != self.key:
            return _error(f"The supplied API key {query['key']} is invalid.")
        if query["models"] not in MODELS:
            return _error(f"Cannot initialize MultiDomains from invalid String value {query['models']}")
        if query.get("run") in self.missing_runs:
            return 200, "Unexpected error while streaming data: modelRunUnavailable"
        positions = zip(*(map(float, query[axis].split(",")) for axis in ("latitude", "longitude")), strict=True)
        answers = [self._one(query, position) for position in positions]
        body = answers[0] if len(answers) == 1 else f"[{','.join(answers)}]"
        return 200, body[
            : len(body) // 2
        ] + "Unexpected error while streaming data: timeout" if fault == "cut" else body

    def _one(self, query, position):
        model = query["models"]
        if model in ("icon_eu", "icon_d2") and not (30 < position[0] < 70 and -23 < position[1] < 62):
            return '{"latitude":nan,"longitude":nan,"utc_offset_seconds":0}'
        if "run" in query:
            time = _seconds(query["run"]) + np.arange(int(query["forecast_hours"])) * HOUR
        else:
            time = np.arange(_seconds(query["start_date"]), _seconds(query["end_date"]) + DAY, HOUR)
        hourly, cycle = {"time": time.tolist()}, max(MODELS[model][0], 6 * (model == "icon_eu")) * HOUR
        for key in query["hourly"].split(","):
            variable, day = re.fullmatch(r"(.*?)(?:_previous_day(\d))?", key).groups("0")
            run = np.full(len(time), time[0]) if "run" in query else (time - int(day) * DAY) // cycle * cycle
            values = np.broadcast_to(self.weather(Asked(model, variable, position, time, run)), time.shape)
            hourly[key] = [None if np.isnan(value) else value for value in values.astype(float).round(1).tolist()]
        return json.dumps({"latitude": position[0], "longitude": position[1], "hourly": hourly})

    def _handler(self):
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                address = urlsplit(self.path)
                query = dict(parse_qsl(address.query), key=self.headers["X-Api-Key"])
                status, body = service.answer(query) if address.path == "/v1/forecast" else (404, "Not Found")
                self.send_response(status)
                self.send_header("Content-Length", str(len(body.encode())))
                self.end_headers()
                if query.get("fault") != "trickle":
                    self.wfile.write(body.encode())
                    return
                with suppress(OSError):
                    for letter in body[:100]:
                        self.wfile.write(letter.encode())
                        sleep(0.05)

            def log_message(self, *details):
                pass

        return Handler


def _error(reason):
    return 400, json.dumps({"error": True, "reason": reason})


def _seconds(text):
    return int(np.datetime64(text, "s").astype(np.int64))
