import logging

import httpx
import pytest
from moto.server import ThreadedMotoServer

from pvray.cluster.loopback import free_port
from pvray.storage import Location


@pytest.fixture
def bucket():
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server.start()
    httpx.put(f"http://127.0.0.1:{port}/plants", trust_env=False).raise_for_status()
    yield Location.of(f"s3://plants?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1")
    httpx.post(f"http://127.0.0.1:{port}/moto-api/reset", trust_env=False)
    server.stop()
