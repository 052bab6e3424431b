"""The CPython service and command line that plan and steer a fleet."""

from aggregator import released_names

released_names.install()
