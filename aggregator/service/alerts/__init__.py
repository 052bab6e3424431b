"""What is wrong just now, and telling a person of it."""

from aggregator.service.alerts.active import Alert, Alerts

__all__ = ["Alert", "Alerts"]
