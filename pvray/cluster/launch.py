"""Getting a Ray cluster: the caller's own, one at an address, or an embedded one that stays on this machine.

Import Ray only after `prepare`, since Ray reads some of its settings when it is imported.
"""

import logging
import os
import secrets
import shutil
import signal
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

from pvray.cluster.loopback import ON_LOOPBACK, USER_HOME
from pvray.cluster.reaper import kill_marked, marking, reaped
from pvray.errors import UserError

_DEFAULTS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_DATA_DISABLE_PROGRESS_BARS": "1",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_WARN_INSUFFICENT_RESOURCE_THRESHOLD_S": "0",
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.5",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # an actor per run, for notices that nothing here reads
}
_LOOPBACK = {
    **ON_LOOPBACK,
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "NCCL_SOCKET_IFNAME": "lo",
}
_CONFINED = {"worker_process_setup_hook": "pvray.cluster.loopback.confine"}
_SHUTDOWN_SECONDS = 20
_OBJECT_STORE_SHARE = 0.15
_SHARED_MEMORY = "/dev/shm"


@dataclass(frozen=True)
class Cluster:
    embedded: bool
    dashboard: str | None
    token_file: Path | None = None

    def describe(self) -> str:
        if self.dashboard is None:
            return "Ray is running without a dashboard."
        token = f" (its token: cat {self.token_file})" if self.token_file else ""
        return f"Ray dashboard: http://{self.dashboard}{token}"


@dataclass(frozen=True)
class Embedding:
    """How a cluster is started, where there is none to join."""

    dashboard: bool = True
    is_for_serving: bool = False
    """Then Ray's libraries for training are not loaded, and its own logs are deleted at an orderly end."""
    worker_variables: Mapping[str, str] = field(default_factory=dict)
    """What a server's processes have in their environment, on a cluster that is joined too."""


_FOR_TRAINING = Embedding()


def joins(address: str | None) -> bool:
    """Whether there is a cluster to use, so that none is started."""
    return bool(address or os.environ.get("RAY_ADDRESS")) or _connected()


def prepare(address: str | None) -> None:
    """Set what Ray reads on import."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    if not joins(address):
        os.environ.update(_LOOPBACK)
        os.environ.setdefault("RAY_AUTH_MODE", "token")
        if "ray" in sys.modules:
            sys.modules["ray"]._private.ray_constants.ENABLE_RAY_CLUSTER = False


@contextmanager
def connect(address: str | None, log_file: Path, options: Embedding = _FOR_TRAINING) -> Iterator[Cluster]:
    """Be connected to Ray, with its chatter in `log_file`. What this starts, it stops, however the block ends."""
    prepare(address)
    address = address or os.environ.get("RAY_ADDRESS")
    import ray

    if not options.is_for_serving:
        import ray.data
        import ray.train
        import ray.tune  # each library sets up its own logger on import

    with _logs_to(log_file):
        if ray.is_initialized():
            yield Cluster(embedded=False, dashboard=ray._private.worker.get_dashboard_url() or None)
        elif address:
            with _remote(address, options) as cluster:
                yield cluster
        else:
            with _embedded(options) as cluster:
                yield cluster


@contextmanager
def quietly_connect(address: str | None, log_file: Path, options: Embedding = _FOR_TRAINING) -> Iterator[Cluster]:
    """Connect, and send to the log what is printed too, since Ray prints some of its news."""
    log_file.parent.mkdir(parents=True, exist_ok=True)
    with (
        log_file.open("a", buffering=1) as file,
        redirect_stdout(file),
        redirect_stderr(file),
        connect(address, log_file, options) as cluster,
    ):
        yield cluster


@contextmanager
def private_home() -> Iterator[Path]:
    """Give the Ray processes that start in this block a home folder of their own.

    Ray's head asks the cloud metadata addresses who hosts it unless its home holds a cluster file.
    """
    with tempfile.TemporaryDirectory(prefix="pvray-") as folder:
        home = Path(folder)
        (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        for name in (".aws", ".azure", ".cache", ".config", ".local"):  # credentials, caches and user-level packages
            if (Path.home() / name).exists():
                (home / name).symlink_to(Path.home() / name)
        yield home


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})


@contextmanager
def _embedded(options: Embedding) -> Iterator[Cluster]:
    if sys.platform == "win32":
        raise UserError("pvray trains and serves on Linux and macOS. On Windows, install it under WSL 2.")
    mark = secrets.token_hex(8)
    with private_home() as home, _terminate_as_interrupt(), reaped(mark):
        variables = {"HOME": str(home), USER_HOME: str(Path.home()), **marking(mark), **options.worker_variables}
        token_file = None
        if os.environ["RAY_AUTH_MODE"] == "token" and not {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & set(os.environ):
            token_file = home / "token"
            token_file.write_text(_process_token())
            variables["RAY_AUTH_TOKEN_PATH"] = str(token_file)
        try:
            with environment(variables), _any_port_for_jobs():
                dashboard, session = _start(mark, options)
            _interrupt_on_terminate()  # ray.init has put its own handler in place
            yield Cluster(embedded=True, dashboard=dashboard, token_file=token_file)
        finally:
            _stop(mark)
        if options.is_for_serving:
            shutil.rmtree(session, ignore_errors=True)


def _start(mark: str, options: Embedding, retries: int = 1) -> tuple[str | None, str]:
    """Return the dashboard's address and Ray's folder.

    Ray gives its processes a fixed time to come up, which a busy machine misses.
    """
    import ray

    try:
        context = ray.init(
            address="local",
            include_dashboard=None if options.dashboard else False,
            dashboard_host="127.0.0.1",
            object_store_memory=_object_store_bytes(),
            configure_logging=False,
            log_to_driver=False,
            runtime_env=dict(_CONFINED),
        )
    except Exception as error:  # Ray's timeout has no class of its own
        logging.getLogger(__name__).exception("Ray did not start.")
        if not retries:
            raise UserError(
                f"Ray did not start: {error}\nIf this machine is busy, free CPUs and memory, then try again."
            ) from None
        _stop(mark)
        return _start(mark, options, retries - 1)
    return context.dashboard_url or None, context.address_info["session_dir"]


@contextmanager
def _any_port_for_jobs() -> Iterator[None]:
    """`ray.init` has no option for its job agent's port, and a second cluster that finds it taken accepts no jobs."""
    from ray._private import parameter

    usual = parameter.RayParams
    vars(parameter)["RayParams"] = partial(usual, dashboard_agent_listen_port=0)
    try:
        yield
    finally:
        vars(parameter)["RayParams"] = usual


def _object_store_bytes() -> int:
    """Take a share of the memory that this machine or container has, within what Ray accepts."""
    from ray._common.utils import get_system_memory
    from ray._private import ray_constants

    if sys.platform == "darwin":
        most = ray_constants.MAC_DEGRADED_PERF_MMAP_SIZE_LIMIT
    else:  # a store that does not fit in shared memory goes to disk, which Ray allows only a small one
        shared = shutil.disk_usage(_SHARED_MEMORY).free if os.path.isdir(_SHARED_MEMORY) else 0
        most = max(0.95 * shared, ray_constants.REQUIRE_SHM_SIZE_THRESHOLD)
    return int(min(get_system_memory() * _OBJECT_STORE_SHARE, most))


def _stop(mark: str) -> None:
    import ray

    # With a node or the control service lost, the shutdown would wait for them.
    impatient = threading.Timer(_SHUTDOWN_SECONDS, kill_marked, [mark])
    impatient.daemon = True
    impatient.start()
    try:
        ray.shutdown()
    finally:
        impatient.cancel()
        kill_marked(mark)


@contextmanager
def _remote(address: str, options: Embedding) -> Iterator[Cluster]:
    import ray

    if address.startswith(("http://", "https://", "ray://")):
        raise UserError(
            f"--address {address}: give the head's host:port, or use `pvray submit` with the dashboard's URL."
        )
    workers = {**_CONFINED, "env_vars": dict(options.worker_variables)} if options.is_for_serving else None
    with _terminate_as_interrupt():
        try:
            host, _, port = address.rpartition(":")
            if port.isdecimal():  # Ray itself would keep trying for minutes
                socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
            context = ray.init(address=address, configure_logging=False, log_to_driver=False, runtime_env=workers)
        except (OSError, OverflowError, ValueError, ray.exceptions.AuthenticationError) as error:
            raise UserError(
                f"Cannot join the Ray cluster at {address} ({error}). Check --address and RAY_ADDRESS."
            ) from None
        try:
            _interrupt_on_terminate()
            yield Cluster(embedded=False, dashboard=context.dashboard_url or None)
        finally:
            ray.shutdown()


@cache
def _process_token() -> str:
    """Ray reads the token once per process, so a second embedded cluster must have the first one's."""
    return secrets.token_hex(32)


def _connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def _interrupt_on_terminate() -> None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Let `kill` clean up as Ctrl-C does."""
    before = signal.getsignal(signal.SIGTERM)
    _interrupt_on_terminate()
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)


@contextmanager
def _logs_to(file: Path) -> Iterator[None]:
    file.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(file, encoding="utf-8")
    handler.setLevel(logging.INFO)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    loggers = [logging.getLogger(name) for name in ("ray", "ray.data", "ray.train", "ray.tune", "pvray", "py.warnings")]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [handler], False
    try:
        with warnings.catch_warnings():
            logging.captureWarnings(True)
            yield
    finally:
        logging.captureWarnings(False)
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
        handler.close()
