"""What a server reports about itself. On Ray these become Prometheus metrics; elsewhere they go nowhere."""

from typing import Literal, NamedTuple

MetricName = Literal[
    "forecasts", "member_runs", "member_failures", "observations", "live_nmae", "live_coverage", "drift"
]


class Metric(NamedTuple):
    kind: Literal["counter", "gauge"]
    labels: tuple[str, ...]
    description: str


METRICS: dict[MetricName, Metric] = {
    "forecasts": Metric("counter", ("run", "version", "warned"), "Forecasts made, with or without a warning."),
    "member_runs": Metric("counter", ("run", "model"), "Forecasts for which a member was run."),
    "member_failures": Metric("counter", ("run", "model"), "Forecasts for which a member raised or timed out."),
    "observations": Metric("counter", ("run",), "Rows of history taken in."),
    "live_nmae": Metric("gauge", ("run", "plant", "model"), "The last week's mean absolute error, in % of capacity."),
    "live_coverage": Metric("gauge", ("run", "plant", "model"), "The % of last week's targets within the interval."),
    "drift": Metric("gauge", ("run", "plant"), "1 while the live error is well above that in validation."),
}


class Meter:
    def report(self, name: MetricName, value: float, **labels: str) -> None:
        """Add to a counter, or set a gauge."""
