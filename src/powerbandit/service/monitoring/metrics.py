"""The status in Prometheus's format. It is as blind as the status, and names no participant."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from powerbandit.service.monitoring.alerts import KINDS, SEVERITIES

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"powerbandit_{name}", meaning, value)


def _gauges(name: str, meaning: str, labels: list[str], values: dict[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"powerbandit_{name}", meaning, labels=labels)
    for key, value in values.items():
        family.add_metric([key] if isinstance(key, str) else key, value)
    return family


class _Status(Collector):
    def __init__(self, status: dict[str, Any] | None) -> None:
        self.status = status

    def collect(self) -> Iterator[Metric]:
        yield _gauge("database_up", "1 if the database answered.", self.status is not None)
        if (status := self.status) is None:
            return
        yield _gauge("paused", "1 while the trial is paused.", status["paused"])
        yield _gauge("day", "The day of the trial's calendar.", status["day"])
        yield _gauges("bound", "The bounds in force.", ["bound"], status["bounds"])
        for name in ("participants", "decisions", "outcomes"):
            counts = {state: count for state, count in status[name].items() if state != "availability"}
            yield _gauges(name, f"The number of {name}, by state.", ["state"], counts)
        yield _gauge("information_ratio", "Collected over needed.", status["information"]["fraction"])
        if review := status["review"]:
            yield _gauge("projected_power", "At the last review of the bounds.", review["power"])
        refused = CounterMetricFamily("powerbandit_refusals", "Refused requests, by cause.", labels=["cause"])
        for each in status["refusals"]:
            refused.add_metric([each["cause"]], each["requests"])
        yield refused
        alerts, latest = {(kind, severity): 0.0 for kind in KINDS for severity in SEVERITIES}, dict[str, float]()
        for alert in status["alert_details"]:
            alerts[alert["kind"], alert["severity"]] += 1
            time = datetime.fromisoformat(alert["time"]).replace(tzinfo=UTC).timestamp()
            latest[alert["kind"]] = max(time, latest.get(alert["kind"], 0.0))
        yield _gauges("alerts", "Open alerts.", ["kind", "severity"], alerts)
        yield _gauges("alert_timestamp_seconds", "When an alert's cause last occurred.", ["kind"], latest)


def metrics_text(status: dict[str, Any] | None) -> bytes:
    """`status` is None if the database did not answer."""
    (registry := CollectorRegistry()).register(_Status(status))
    return generate_latest(registry)
