"""The status in Prometheus's format. It is as blind as the status, and names no participant."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from powerbandit.service.monitoring.alerts import KINDS, SEVERITIES

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MEANINGS = {
    "database_up": "1 if the database answered.",
    "paused": "1 while the trial is paused.",
    "day": "The day of the trial's calendar.",
    "bound": "The bounds in force.",
    **{name: f"The number of {name}, by state." for name in ("participants", "decisions", "outcomes")},
    "information_ratio": "Collected over planned.",
    "projected_power": "At the last review of the bounds.",
    "refusals": "Refused requests, by cause.",
    "alerts": "Open alerts.",
    "alert_timestamp_seconds": "When an alert's cause last occurred.",
}

Status = dict[str, Any] | None
"""None if the database did not answer."""


def _samples(status: Status) -> Iterator[tuple[str, dict[str, str], float]]:
    """Each one's name, labels and value."""
    yield "database_up", {}, status is not None
    if status is None:
        return
    yield "paused", {}, status["paused"]
    yield "day", {}, status["day"]
    yield from (("bound", {"bound": bound}, value) for bound, value in status["bounds"].items())
    for name in ("participants", "decisions", "outcomes"):
        yield from ((name, {"state": state}, n) for state, n in status[name].items() if state != "availability")
    yield "information_ratio", {}, status["information"]["fraction"]
    if review := status["review"]:
        yield "projected_power", {}, review["power"]
    yield from (("refusals", {"cause": each["cause"]}, each["requests"]) for each in status["refusals"])
    for kind in KINDS:
        alerts = [alert for alert in status["alert_details"] if alert["kind"] == kind]
        for severity in SEVERITIES:
            yield "alerts", {"kind": kind, "severity": severity}, sum(each["severity"] == severity for each in alerts)
        if alerts:
            latest = datetime.fromisoformat(max(alert["time"] for alert in alerts))
            yield "alert_timestamp_seconds", {"kind": kind}, latest.replace(tzinfo=UTC).timestamp()


class _Statuses(Collector):
    def __init__(self, statuses: Mapping[str, Status]) -> None:
        self.statuses = statuses

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for component, status in self.statuses.items():
            for name, labels, value in _samples(status):
                if component:
                    labels["component"] = component
                if name not in families:
                    family = CounterMetricFamily if name == "refusals" else GaugeMetricFamily
                    families[name] = family(f"powerbandit_{name}", MEANINGS[name], labels=list(labels))
                families[name].add_metric(list(labels.values()), value)
        return iter(families.values())


def metrics_text(statuses: Mapping[str, Status]) -> bytes:
    """`statuses` are by component. A lone trial's has the name ""."""
    (registry := CollectorRegistry()).register(_Statuses(statuses))
    return generate_latest(registry)
