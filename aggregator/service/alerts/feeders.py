"""Raise the feeders' own alerts as the fleet's."""

from collections import defaultdict
from collections.abc import Mapping

from aggregator.service.alerts.active import Alerts


class FeederAlerts:
    """One that every feeder has, in the same words, is the fleet's. Any other names its feeder."""

    def __init__(self, alerts: Alerts) -> None:
        self._alerts = alerts
        self._raised: set[str] = set()

    def gather(self, feeders: Mapping[str, Alerts]) -> None:
        by_key = defaultdict[str, dict[str, str]](dict)
        for name, own in feeders.items():
            for key, alert in own.active().items():
                by_key[key][name] = alert.text
        texts = {}
        for key, each in by_key.items():
            alike = len(each) == len(feeders) and len(set(each.values())) == 1 and key != "cap"
            for name, text in each.items():
                if alike:
                    texts[key] = text
                else:
                    said = text.replace("the fleet", "the feeder").replace("The fleet", "It")
                    texts[f"{key} on feeder {name}"] = f"Feeder {name}: {said}"
        # A round that failed as a whole is over once another has got this far.
        for key in {*self._raised, "round"} - texts.keys():
            self._alerts.set(key, None)
        for key, text in texts.items():
            self._alerts.set(key, text)
        self._raised = set(texts)
