"""The limits that hold for every server."""

MAX_BODY_BYTES = 32 << 20
MAX_ROWS = 50_000
MAX_TIME_LENGTH = 40
"""In characters."""
MAX_FLEET = 1000
MAX_FLEET_TRAJECTORY_VALUES = 5_000_000
MAX_PENDING = 128
"""The requests that one replica holds at a time."""
