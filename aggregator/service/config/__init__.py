"""thermoflock.toml: the service's configuration."""

from aggregator.inputs.documents import Section, checked, read_toml
from aggregator.programs.terms import Terms
from aggregator.service.config.document import (
    FILE,
    Broker,
    Collectors,
    Config,
    Dashboard,
    Fleet,
    Inputs,
    Retention,
    Weekday,
    Window,
    first_config,
    load_config,
)

# `Section`, `Terms`, `checked` and `read_toml` were released under this name too.
__all__ = [
    "FILE",
    "Broker",
    "Collectors",
    "Config",
    "Dashboard",
    "Fleet",
    "Inputs",
    "Retention",
    "Section",
    "Terms",
    "Weekday",
    "Window",
    "checked",
    "first_config",
    "load_config",
    "read_toml",
]
