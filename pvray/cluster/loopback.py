"""Keep the embedded cluster's workers on loopback, where Ray and torch have no setting for it."""

import socket
from typing import Any


def confine() -> None:
    """Run in each worker as it starts. A Serve replica would open its gRPC port on every interface."""
    from ray._common import tls_utils

    bind = tls_utils.add_port_to_grpc_server

    def bind_on_loopback(server: Any, address: str) -> int:
        return bind(server, address.replace("[::]:", "127.0.0.1:"))

    tls_utils.add_port_to_grpc_server = bind_on_loopback


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
