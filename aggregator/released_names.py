"""Keep a released module's name importable after the module has moved.

New code uses the present names. These tables are for programs that were written against a release.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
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
    "aggregator.planning.heaters": "aggregator.analysis.heaters",
    "aggregator.planning.homes": "aggregator.models.homes",
    "aggregator.planning.populations": "aggregator.models.populations",
    "aggregator.planning.rooms": "aggregator.analysis.rooms",
    "aggregator.planning.score": "aggregator.analysis.score",
    "aggregator.planning.thermal": "aggregator.models.thermal",
    "aggregator.planning.thermostatic": "aggregator.analysis.thermostatic",
    "aggregator.planning.threshold": "aggregator.analysis.threshold",
    "aggregator.programs.watch": "aggregator.planning.estimator",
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

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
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
