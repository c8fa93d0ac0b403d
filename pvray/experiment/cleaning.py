"""Optional cleaning and gap filling of the models' inputs."""

from pvray.values import Value


class Cleaning(Value):
    """Everything is off by default: faults are masked, and models see the mask."""
