"""Prices, weather and the regulation signal: from files, from uploads and from the web."""

from aggregator.service.feeds.stored import FILE_KINDS, Feeds

__all__ = ["FILE_KINDS", "Feeds"]
