"""A cluster on this machine that outlasts the commands that use it."""

import os
import shlex
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from pvray.cluster.launch import Cluster, Embedding, environment, joins, quietly_connect
from pvray.cluster.loopback import ON_LOOPBACK
from pvray.errors import UserError

_TOKEN_SETTINGS = ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN_PATH")


def stand() -> None:
    """Start the embedded cluster, say how to use it, and keep it until interrupted."""
    if joins(None):
        raise UserError("RAY_ADDRESS names a cluster already. Unset it to start one on this machine.")
    say = partial(print, file=sys.stdout, flush=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])  # jobs call plain `python`
    lean = Embedding(is_for_serving=True)  # this process trains nothing
    with (
        suppress(KeyboardInterrupt),
        tempfile.TemporaryDirectory(dir="/tmp") as scratch,  # short, since the paths of Ray's sockets begin with it
        environment({"PATH": path, "RAY_TMPDIR": scratch}),
        quietly_connect(None, Path(scratch, "ray.log"), lean) as cluster,
        suppress(KeyboardInterrupt),
    ):
        import ray

        # As `ray start` does. Without it, a job joins any of this machine's clusters.
        address = ray.get_runtime_context().gcs_address
        Path(scratch, "ray", "ray_current_cluster").write_text(address)
        say(cluster.describe())
        say(f"In another shell:\n\n  export {_variables(cluster)}")
        say(f"  pvray submit experiment.yaml --address http://{cluster.dashboard} --out runs/first")
        say(f"  pvray serve runs/first --address {address}")
        say("\nStop with Ctrl-C.")
        while True:
            time.sleep(3600)


def _variables(cluster: Cluster) -> str:
    """Return what a command needs in order to join. A token that the user has set as text is not shown."""
    variables = {name: os.environ[name] for name in _TOKEN_SETTINGS if name in os.environ}
    if cluster.token_file:
        variables["RAY_AUTH_TOKEN_PATH"] = str(cluster.token_file)
    return " ".join(f"{name}={shlex.quote(value)}" for name, value in (variables | ON_LOOPBACK).items())
