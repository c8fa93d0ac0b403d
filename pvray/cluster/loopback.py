"""Keep the embedded cluster's workers on loopback, where Ray and torch have no setting for it."""

import os
import socket
from typing import Any

ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""With this, Ray takes the cluster for one machine."""

USER_HOME = "PVRAY_USER_HOME"
"""The variable that names the user's own home, in a cluster whose processes have a temporary one."""


def return_home() -> None:
    """In a job, let `~` mean the user's home again. What it wrote to the cluster's would be lost with the cluster."""
    if home := os.environ.pop(USER_HOME, None):
        os.environ["HOME"] = home


def confine() -> None:
    """Run in each worker as it starts. A Serve replica would open its gRPC port on every interface."""
    if not ON_LOOPBACK.items() <= os.environ.items():
        return
    from ray._common import tls_utils

    bind = tls_utils.add_port_to_grpc_server

    def bind_on_loopback(server: Any, address: str) -> int:
        return bind(server, address.replace("[::]:", "127.0.0.1:"))

    tls_utils.add_port_to_grpc_server = bind_on_loopback


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
