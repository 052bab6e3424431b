"""The service's state, for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from aggregator.web.feeder_views import feeder_table
from aggregator.web.views import Views

_OF_FEEDERS = {
    "power_kw": "The estimated power of a feeder's enrolled homes",
    "load_kw": "All that it carries",
    "cap_kw": "What it may carry",
}


class _Fleet(Collector):
    def __init__(self, views: Views) -> None:
        self._views = views

    def collect(self) -> Iterator[Metric]:
        service, status = self._views.service, self._views.status()
        for name, text, value in (
            (
                "healthy",
                "1 while the rounds, the broker and the collectors work",
                self._views.healthy(),
            ),
            ("steering", "1 if the last signal steered", status["steering"]),
            ("alerts", "Active alerts", len(status["alerts"])),
            ("power_kw", "The fleet's estimated power", status["power_kw"]),
            ("power_low_kw", "The low end of its 90% interval", status["power_low_kw"]),
            ("power_high_kw", "The high end of its 90% interval", status["power_high_kw"]),
            ("tallied_kw", "The last tally of it, with its noise", status["tallied_kw"]),
            ("reference_kw", "The power steered to", status["reference_kw"]),
            ("basepoint_kw", "The power about which the fleet regulates", status["basepoint_kw"]),
            (
                "round_seconds",
                "How long the last round took",
                service.last and service.last.real_seconds,
            ),
            (
                "epsilon_per_round",
                "Privacy spent in a round; it adds up",
                status["epsilon_per_round"],
            ),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"thermoflock_{name}", text, value)
        alerts = GaugeMetricFamily("thermoflock_alert", "1 for each active alert", labels=["id"])
        for alert in status["alerts"]:
            # A file's name may hold bytes that are not text.
            alerts.add_metric([alert["id"].encode(errors="replace").decode()], 1)
        yield alerts
        for name in "enrolled", "present", "reporting":
            homes = GaugeMetricFamily(
                f"thermoflock_homes_{name}", f"Homes {name}", labels=["cohort"]
            )
            for cohort in status["cohorts"]:
                homes.add_metric([str(cohort["cohort"])], cohort[name])
            yield homes
        for key, text in _OF_FEEDERS.items() if (feeders := feeder_table(self._views)) else ():
            gauge = GaugeMetricFamily(f"thermoflock_feeder_{key}", text, labels=["feeder"])
            for feeder in feeders:
                if feeder[key] is not None:
                    gauge.add_metric([feeder["name"]], feeder[key])
            yield gauge
        for name, text, label, counts in (
            ("rounds", "Rounds since the start", "outcome", dict(service.counts)),
            ("refused", "Messages and connections turned away", "reason", status["refused"]),
        ):
            counter = CounterMetricFamily(f"thermoflock_{name}", text, labels=[label])
            for key, count in counts.items():
                counter.add_metric([key], count)
            yield counter


def registry(views: Views) -> CollectorRegistry:
    found = CollectorRegistry()
    found.register(_Fleet(views))
    ProcessCollector(registry=found)
    return found
