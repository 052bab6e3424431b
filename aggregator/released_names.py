"""Keep a release's names working after the code has moved or changed its shape.

New code uses the present names. These tables are for programs that were written against a release.
The adapters that they point to are in `aggregator/released/`, and are loaded only when used.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from math import inf
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "aggregator.cli.tables": "aggregator.inputs.tables.writing",
    "aggregator.fleet.flash": "aggregator.imaging.flash",
    "aggregator.fleet.flash_update": "aggregator.imaging.flash_update",
    "aggregator.fleet.image": "aggregator.imaging.image",
    "aggregator.fleet.image_files": "aggregator.imaging.files",
    "aggregator.fleet.image_install": "aggregator.imaging.installation",
    "aggregator.fleet.image_merge": "aggregator.imaging.merge",
    "aggregator.fleet.image_shrink": "aggregator.imaging.shrink",
    "aggregator.fleet.secrets": "aggregator.storage.private_files",
    "aggregator.inputs.choices": "aggregator.inputs.tables.choices",
    "aggregator.inputs.extract": "aggregator.inputs.tables.extract",
    "aggregator.inputs.instants": "aggregator.inputs.tables.instants",
    "aggregator.inputs.layouts": "aggregator.inputs.tables.layouts",
    "aggregator.inputs.numbers": "aggregator.inputs.tables.numbers",
    "aggregator.inputs.readings": "aggregator.inputs.tables.readings",
    "aggregator.inputs.records": "aggregator.inputs.tables.records",
    "aggregator.inputs.sheets": "aggregator.inputs.tables.sheets",
    "aggregator.inputs.stamps": "aggregator.inputs.tables.stamps",
    "aggregator.inputs.table": "aggregator.inputs.tables.table",
    "aggregator.inputs.wall_times": "aggregator.inputs.tables.wall_times",
    "aggregator.inputs.workbook": "aggregator.inputs.tables.workbook",
    "aggregator.inputs.zones": "aggregator.inputs.tables.zones",
    "aggregator.planning.appliances": "aggregator.analysis.appliances",
    "aggregator.planning.appliances.batteries": "aggregator.analysis.appliances.batteries",
    "aggregator.planning.appliances.cluster": "aggregator.analysis.appliances.cluster",
    "aggregator.planning.appliances.cooling": "aggregator.analysis.appliances.cooling",
    "aggregator.planning.appliances.dispatch": "aggregator.analysis.appliances.dispatch",
    "aggregator.planning.appliances.portfolio": "aggregator.analysis.appliances.portfolio",
    "aggregator.planning.appliances.scheduling": "aggregator.analysis.appliances.scheduling",
    "aggregator.planning.appliances.settlement": "aggregator.analysis.appliances.settlement",
    "aggregator.planning.appliances.tasks": "aggregator.analysis.appliances.tasks",
    "aggregator.planning.appliances.verification": "aggregator.analysis.appliances.verification",
    "aggregator.planning.binary": "aggregator.analysis.schedules",
    "aggregator.planning.capacity": "aggregator.analysis.capacity",
    "aggregator.planning.chain": "aggregator.planning.single_home_lp",
    "aggregator.planning.contracts": "aggregator.analysis.contracts",
    "aggregator.planning.cycling": "aggregator.released.houses",
    "aggregator.planning.heaters": "aggregator.analysis.heaters",
    "aggregator.planning.homes": "aggregator.models.homes",
    "aggregator.planning.mean_cycles": "aggregator.released.houses",
    "aggregator.planning.populations": "aggregator.models.populations",
    "aggregator.planning.rooms": "aggregator.analysis.rooms",
    "aggregator.planning.score": "aggregator.analysis.score",
    "aggregator.planning.thermal": "aggregator.models.thermal",
    "aggregator.planning.thermostatic": "aggregator.analysis.thermostatic",
    "aggregator.planning.threshold": "aggregator.analysis.threshold",
    "aggregator.programs.margin": "aggregator.released.plans",
    "aggregator.programs.watch": "aggregator.released.estimator",
    "aggregator.series": "aggregator.models.series",
    "aggregator.service.broker": "aggregator.mqtt.broker",
    "aggregator.service.change_log": "aggregator.storage.change_log",
    "aggregator.service.children": "aggregator.mqtt.processes",
    "aggregator.service.chores": "aggregator.service.housekeeping",
    "aggregator.service.clock": "aggregator.models.clock",
    "aggregator.service.collecting": "aggregator.mqtt.collecting",
    "aggregator.service.connection": "aggregator.mqtt.connection",
    "aggregator.service.database": "aggregator.storage.database",
    "aggregator.service.exchange": "aggregator.mqtt.exchange",
    "aggregator.service.inbox": "aggregator.service.feeds.inbox",
    "aggregator.service.journal": "aggregator.service.recorder",
    "aggregator.service.logs": "aggregator.service.json_logging",
    "aggregator.service.parts": "aggregator.service.supervisor",
    "aggregator.service.replay": "aggregator.storage.replay",
    "aggregator.service.rounds": "aggregator.tally.rounds",
    "aggregator.service.schema": "aggregator.storage.schema",
    "aggregator.service.series_table": "aggregator.storage.series_table",
    "aggregator.service.state": "aggregator.storage.key_values",
    "aggregator.service.store": "aggregator.storage.store",
    "aggregator.service.transaction": "aggregator.storage.transaction",
    "aggregator.tally.ledger": "aggregator.tally.privacy_ledger",
    "aggregator.web.in_force": "aggregator.released.in_force",
    "hil.pytest_plugin": "pytest_thermoflock",
}

MOVED_NAMES = {
    "aggregator.fleet.secrets": {"derive_key": "aggregator.tally.keys:derive_key"},
    "aggregator.planning.chain": {"solve_chains": ":solve_homes"},
    "aggregator.programs.watch": {"Watch": ":FleetEstimator"},
    "aggregator.service.chores": {"Chores": ":Housekeeping"},
    "aggregator.service.journal": {"Journal": ":Recorder"},
    "aggregator.service.parts": {"Parts": ":Supervisor"},
    "aggregator.service.state": {
        "SET_STATE": ":SET_VALUE",
        "write_state": ":write_value",
        "read_state": "aggregator.storage.store:read_value",
        "note_action": "aggregator.storage.audit_trail:note_action",
        "note_command": "aggregator.storage.audit_trail:note_command",
    },
    "aggregator.tally.ledger": {"Ledger": ":PrivacyLedger"},
}
"""What a moved module had under another name, or lost to another module, as `module:name`."""


RETIRED_NAMES = {
    "aggregator.planning.control_group": {"ControlGroup": "released.estimator"},
    "aggregator.planning.day_ahead": {"DayAhead": "released.plans", "HEADROOM": "released.plans"},
    "aggregator.planning.estimator": {
        "Estimate": "planning.estimate",
        "FleetEstimator": "released.estimator",
        "still_held": "released.estimator",
    },
    "aggregator.planning.feeder": {"FeederEstimator": "released.estimator"},
    "aggregator.planning.fleet_model": {
        "FleetModel": "released.estimator",
        "FleetState": "released.houses",
    },
    "aggregator.planning.followable": {
        "cycle_width_c": "planning.house_table:half_duty_width_c",
        "soften": "released.plans",
        "steps_at_price": "released.plans",
    },
    "aggregator.planning.modes": {"Modes": "released.estimator"},
    "aggregator.planning.offers": {"Offers": "released.plans"},
    "aggregator.planning.peak_limited": {"Planner": "released.plans"},
    "aggregator.programs.basepoint": {"STORED_ASK": "programs.base"},
    "aggregator.programs.called_events": {
        "Held": "released.plans",
        "with_events": "released.rounds",
    },
    "aggregator.service.steering": {"PREPARE_S": "released.rounds"},
}
"""What a module that is still there has lost, and the module of the aggregator that has it."""

RETIRED_METHODS = {
    "aggregator.programs.base": ("Program.request", "Program.take", "Program.homes"),
    "aggregator.programs.basepoint": ("Basepoint.advance", "Basepoint.take"),
    "aggregator.programs.pid": ("Pid.advance",),
    "aggregator.service.steering": ("Steering.choose",),
    "aggregator.tally.rounds": ("Rounds.open",),
}
RETIRED_PROPERTIES = {
    "aggregator.planning.offers": ("Offering.estimator",),
    "aggregator.programs.settings": ("Setup.estimator",),
    "aggregator.service.loop": ("Service.estimator", "Service.parts", "Service._steering"),
    "aggregator.service.steering": ("Steering.estimate",),
}
"""What a class has lost. `Class.name` is the function `class_name` of `released/rounds.py`."""

TOOK_AN_ESTIMATOR = {
    "aggregator.programs.ability": ("ability_of",),
    "aggregator.service.alerts.lies": ("LieWatch.note_round",),
    "aggregator.service.order_warnings": ("order_warnings", "beyond_the_fleet"),
}
"""Their argument `estimate` was `estimator`."""
SETUP_ATTRIBUTES = {
    "cap_kw": inf,
    "other_kw": 0.0,
    "bid": "full",
    "supply_slope": 0.0,
    "capacity_kw": 0.0,
}
"""The settings that `Setup` had as attributes and took by position, with their defaults."""
_CHANGED = {*RETIRED_NAMES, *RETIRED_METHODS, *RETIRED_PROPERTIES, *TOOK_AN_ESTIMATOR}


def adapt_program(kind: type) -> None:
    """A program with the released `request` or `take` is run through them."""
    nearest = next(vars(c) for c in kind.__mro__ if vars(c).keys() & {"decide", "request", "take"})
    if "decide" not in nearest:
        kind.decide, kind._has_released_methods = _adapter("Program.decide"), True  # type: ignore[attr-defined]


def unset_settings(fields: dict[str, Any]) -> dict[str, Any]:
    """The released defaults of those pydantic fields that now have none."""
    return {
        name: default
        for name, default in SETUP_ATTRIBUTES.items()
        if name in fields and fields[name].is_required()
    }


def _adapt_setup(kind: Any) -> None:
    def attribute(name: str) -> property:
        return property(
            lambda setup: setup.settings.get(name, SETUP_ATTRIBUTES[name]),
            lambda setup, value: setup.settings.update({name: value}),
        )

    def init(
        self: Any, sample: Any, outlook: Any, largest_kw: float, *by_position: Any, **given: Any
    ) -> None:
        named = dict(zip([*SETUP_ATTRIBUTES, "regulation"], by_position, strict=False))
        todays_init(self, sample, outlook, largest_kw, **named | given)

    todays_init, kind.__init__ = kind.__init__, init
    init.__doc__ = todays_init.__doc__
    for name in SETUP_ATTRIBUTES:
        setattr(kind, name, attribute(name))


def _adapter(member: str) -> Callable[..., Any]:
    def call(self: object, *given: object, **named: object) -> Any:
        name = member.lower().replace(".", "_")
        return getattr(import_module("aggregator.released.rounds"), name)(self, *given, **named)

    return call


def _taking_an_estimator(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*given: Any, **named: Any) -> Any:
        if "estimator" in named:
            named["estimate"] = named.pop("estimator")
        return function(
            *(_estimate_of(each) for each in given),
            **{k: _estimate_of(v) for k, v in named.items()},
        )

    # `wraps` would also copy the signature, which has no `estimator`.
    for attribute in "__module__", "__name__", "__qualname__", "__doc__":
        setattr(call, attribute, getattr(function, attribute))
    return call


def _as_method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *given, **named: function(self, *given, **named)


def _estimate_of(value: Any) -> Any:
    return value.estimate if hasattr(type(value), "look_at") else value


def _restore(module: ModuleType) -> None:
    """Give a module that has just been loaded what it has lost."""

    def retired(name: str) -> Any:
        if not (place := RETIRED_NAMES.get(module.__name__, {}).get(name)):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        owner, _, renamed = place.partition(":")
        return getattr(import_module(f"aggregator.{owner}"), renamed or name)

    def place_of(path: str) -> tuple[Any, str]:
        owner, _, name = path.rpartition(".")
        return getattr(module, owner) if owner else module, name

    vars(module)["__getattr__"] = retired
    if module.__name__ == "aggregator.programs.settings":
        _adapt_setup(module.Setup)
    for path in RETIRED_METHODS.get(module.__name__, ()):
        setattr(*place_of(path), _adapter(path))
    for path in RETIRED_PROPERTIES.get(module.__name__, ()):
        setattr(*place_of(path), property(_adapter(path)))
    for path in TOOK_AN_ESTIMATOR.get(module.__name__, ()):
        adapted = _taking_an_estimator(getattr(*place_of(path)))
        setattr(*place_of(path), _as_method(adapted) if "." in path else adapted)


class _Forwarder(ModuleType):
    """Stands for a moved module whose names have changed too."""

    def _place(self, name: str) -> tuple[ModuleType, str]:
        module, _, name = MOVED_NAMES[self.__name__].get(name, f":{name}").partition(":")
        return import_module(module or MOVED_MODULES[self.__name__]), name

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [each for each in dir(self) if not each.startswith("_")]
        return getattr(*self._place(name))

    def __setattr__(self, name: str, value: object) -> None:
        setattr(*self._place(name), value)

    def __delattr__(self, name: str) -> None:
        delattr(*self._place(name))

    def __dir__(self) -> list[str]:
        return [*dir(import_module(MOVED_MODULES[self.__name__])), *MOVED_NAMES[self.__name__]]


class _Importer:
    """A finder and loader, as `sys.meta_path` takes them."""

    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        if name in _CHANGED and (spec := PathFinder.find_spec(name, path)):
            loader: Any = spec.loader
            load = loader.exec_module

            def load_and_restore(module: ModuleType) -> None:
                load(module)
                _restore(module)

            loader.exec_module = load_and_restore
            return spec
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever the loader leaves in `sys.modules`.
        name = module.__name__
        moved = import_module(MOVED_MODULES[name])
        sys.modules[name] = _Forwarder(name, moved.__doc__) if name in MOVED_NAMES else moved


def install() -> None:
    # It goes first, or a moved package's modules would be loaded again under their old names.
    sys.meta_path.insert(0, _Importer())
