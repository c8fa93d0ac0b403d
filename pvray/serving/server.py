"""Starting and stopping a server. Whatever a user can get wrong is found before Ray starts."""

import logging
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import httpx
from pydantic import ValidationError

from pvray.bundle.store import Bundle
from pvray.cluster.launch import Embedding, environment, joins, quietly_connect
from pvray.errors import ServerLost, UserError
from pvray.serving import log
from pvray.serving.config import KEY_VARIABLE, RunPaths, ServerSettings, key_digest
from pvray.serving.http.guard import HEALTH, is_loopback
from pvray.serving.live.outbox import check_outbox
from pvray.serving.live.retraining import experiment_of
from pvray.serving.promotion import opened
from pvray.serving.service.bundles import admit
from pvray.serving.service.rehearsal import verify_apart
from pvray.serving.store.releases import Releases
from pvray.serving.store.retention import describe_retention, retention
from pvray.storage import Location
from pvray.values import describe

logger = logging.getLogger(__name__)

APPLICATION = "pvray"

# Ray lowers its workers' priority, which would let any batch job on the machine starve the replicas.
_PRIORITY = {"RAY_worker_niceness": "0"}
# By default Serve gives up on a proxy that takes 15 s to start, as it does on a small or busy machine.
_PATIENCE = {"RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "60"}

# Ray's own logs are rotated, and its periodic dumps of state left out.
_QUIET = {
    "RAY_ROTATION_MAX_BYTES": str(2 << 20),
    "RAY_ROTATION_BACKUP_COUNT": "1",
    "RAY_event_stats": "0",
    "RAY_debug_dump_period_milliseconds": "0",
}
# A server needs no idle workers, and its controller need not look ten times a second.
_LEAN = {
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "1",
}

_PROBE_SECONDS, _LOST_SECONDS, _FAREWELL_SECONDS = 5, 70, 15

Say = Callable[[str], None]


def settings_of(**values: object) -> ServerSettings:
    try:
        return ServerSettings.model_validate(values)
    except ValidationError as error:
        raise UserError(describe(error, ServerSettings)) from None


def serve_until_interrupted(
    settings: ServerSettings, host: str, port: int, dashboard: bool = True, address: str | None = None
) -> None:
    """It raises `ServerLost` once the server has stopped answering and Ray has not brought it back."""
    say = partial(print, file=sys.stdout, flush=True)
    with (
        suppress(KeyboardInterrupt),
        running(settings, host, port, say, dashboard, address),
        suppress(KeyboardInterrupt),
    ):
        say("Stop with Ctrl-C.")
        answered_at = time.monotonic()
        with httpx.Client(trust_env=False, timeout=2 * _PROBE_SECONDS) as http:
            while time.monotonic() - answered_at < _LOST_SECONDS:
                time.sleep(_PROBE_SECONDS)
                with suppress(httpx.HTTPError):
                    # A full queue is refused with 503, and is no reason to end.
                    response = http.get(_url(_reachable(host), port) + HEALTH)
                    if response.is_success or "Retry-After" in response.headers:
                        answered_at = time.monotonic()
        message = f"The server has not answered for {_LOST_SECONDS} s, so it ends, to be started again."
        logger.error(message)
        raise ServerLost(message)


@contextmanager
def running(
    settings: ServerSettings, host: str, port: int, say: Say, dashboard: bool = True, address: str | None = None
) -> Iterator[str]:
    """Serve for as long as the block lasts, and give it the URL."""
    key, run_paths = key_digest(), settings.run_paths()
    if key is None and not is_loopback(host):
        raise UserError(
            f"--host {host} lets other machines in, so it needs a key. Set {KEY_VARIABLE} to a long secret."
        )
    if not 0 < port < 65536:
        raise UserError(f"--port {port}: choose a port from 1 to 65535.")
    if address is None:
        _require_free(host, port)
    if settings.outbox:
        check_outbox(place := Location.of(settings.outbox))
        settings = settings.model_copy(update={"outbox": str(place)})  # replicas have another working directory
    for paths in run_paths:
        say(_admit(settings, paths))
    log_file = run_paths[0].state / log.NAME
    options = Embedding(dashboard, is_for_serving=True, worker_variables=_PRIORITY | _PATIENCE)
    own_cluster = {} if joins(address) else _QUIET | _LEAN
    with environment(own_cluster), quietly_connect(address, log_file, options) as cluster:
        import ray
        from ray import serve

        from pvray.serving.deployment import application

        # A cluster that is not ours may have other applications, and their proxy then holds the port.
        is_ours = cluster.embedded or not serve.status().proxies
        if not is_ours and APPLICATION in serve.status().applications:
            raise UserError(
                "This cluster serves pvray already. Stop that server, and give one `pvray serve` all the runs. If its "
                f"command is gone, `serve shutdown --address http://{cluster.dashboard}` ends all Serve applications."
            )
        if is_ours:
            _require_free(host, port)
        try:
            serve.start(proxy_location="EveryNode", http_options={"host": host, "port": port})
            here = ray.get_runtime_context().get_node_id()
            node = next(node for node in ray.nodes() if node["NodeID"] == here)
            ip, exporter = node["NodeManagerAddress"], node["MetricsExportPort"]
            try:
                serve.run(application(settings, run_paths, key, f"node:{ip}"), name=APPLICATION)
            except RuntimeError as error:
                logger.exception("The server did not start")
                cause = str(error).strip().rpartition("\n")[2]
                raise UserError(f"The server did not start: {cause}\n{log_file} says more.") from None
            _require_listening(host, port)
            url = _url(host, port)
            say(f"Serving on {url}, with a page at / and the API's documentation at /docs")
            say(cluster.describe())
            if settings.live:
                say(f"Issuing on schedule{f', into {settings.outbox}' if settings.outbox else ''}. See {url}/v1/status")
            say(f"Metrics: {url}/metrics, and with Ray's token as a bearer http://{ip}:{exporter}/metrics")
            say(f"Log: {log_file}")
            yield url
        finally:
            _within(_FAREWELL_SECONDS, serve.shutdown if is_ours else partial(serve.delete, APPLICATION))


def _within(seconds: float, call: Callable[[], object]) -> None:
    """Do not wait long for a cluster that may be gone."""
    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    thread.join(seconds)


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _reachable(host: str) -> str:
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _admit(settings: ServerSettings, paths: RunPaths) -> str:
    """Check the run's bundle and the one to be served, and say which that is."""
    own, objection = Bundle.open(paths.source), verify_apart(paths.source)
    with opened(paths) as database:
        releases = Releases(database, paths.bundles)
        admit(releases, own, lambda _: objection)
        served = releases.unverified()
        kept = describe_retention(settings.retain or retention(database))
    if settings.retrain:
        experiment_of(served.manifest, paths)
    count = len(served.manifest.plants)
    line = f"{paths.name}: version {served.version}, {count} plant{'s' * (count != 1)}, state in {paths.shared}"
    line += f"\n  Store: {database.name}, which keeps forecasts {kept if kept == 'forever' else f'for {kept}'}"
    if served.version != own.version:
        line += f"\n  The folder's own bundle is {own.version}, which `pvray promote` or `pvray rollback` passed over."
    return line


def _require_free(host: str, port: int) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise UserError(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --port or --host.") from None


def _require_listening(host: str, port: int) -> None:
    """Where Serve is running already, Ray ignores the host and port that it is given."""
    try:
        socket.create_connection((_reachable(host), port), timeout=30).close()
    except OSError:
        raise UserError(
            f"Ray Serve does not listen on {host}:{port}, since it was started on this cluster with other settings. "
            "Give those, or use `serve deploy`."
        ) from None
