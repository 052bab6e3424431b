"""A thermostat in Home Assistant's terms: its discovery, its state and its commands. No I/O."""

from typing import Any

from aggregator.bridge.settings import Thermostat

_MODES = "off", "cool", "heat"
_RANGES_C = {"cool": (16, 35), "heat": (5, 30)}
_HOLD_S = 7200


def discovery(thermostat: Thermostat, bridge_topic: str) -> dict[str, dict[str, Any]]:
    """Each entity's configuration, by its component."""
    key = thermostat.key
    common = {
        "~": f"thermoflock/{key}",
        "device": {
            "identifiers": [key],
            "name": thermostat.name,
            "manufacturer": "thermoflock",
            "configuration_url": thermostat.address,
        },
        "origin": {"name": "thermoflock"},
        "availability": [{"topic": bridge_topic}, {"topic": "~/online"}],
        "availability_mode": "all",
    }
    climate: dict[str, Any] = {
        "name": None,
        "unique_id": key,
        "modes": (*_MODES, "auto"),
        "fan_modes": ["auto", "on"],
        "preset_modes": ["away"],
        "temperature_unit": "C",
        "temp_step": 0.5,
        "precision": 0.1,
        "min_temp": 5,
        "max_temp": 35,
        "action_topic": "~/action",
        "current_temperature_topic": "~/room",
        # Without this, turning it on would always mean heating.
        "power_command_topic": "~/set/power",
    }
    for name in "mode", "temperature", "fan_mode", "preset_mode":
        climate |= {f"{name}_state_topic": f"~/{name}", f"{name}_command_topic": f"~/set/{name}"}
    opt_out = {
        "name": "Opt out of demand response",
        "unique_id": f"{key}_opt_out",
        "state_topic": "~/opt_out",
        "command_topic": "~/set/opt_out",
    }
    return {"climate": common | climate, "switch": common | opt_out}


def shown(state: dict[str, Any]) -> dict[str, str]:
    """By topic. "None" clears a temperature."""
    settings, indoor_c = state["settings"], state["indoor_c"]
    resting = "fan" if settings.get("fan_on") else "off" if settings["mode"] == "off" else "idle"
    return {
        "mode": "auto" if settings.get("auto") and settings["mode"] != "off" else settings["mode"],
        "temperature": "None" if settings["mode"] == "off" else f"{state['setpoint_c']:.3f}",
        "room": "None" if indoor_c is None else f"{indoor_c:.1f}",
        "action": {1: "cooling", -1: "heating"}.get(state["running"], resting),
        "fan_mode": "on" if settings.get("fan_on") else "auto",
        "preset_mode": "away" if settings.get("away") else "none",
        "opt_out": "ON" if settings["opted_out"] else "OFF",
    }


def settings_for(command: str, text: str, state: dict[str, Any], last_mode: str) -> dict[str, Any]:
    """What a command changes. A ValueError if it makes no sense. `last_mode` is cool or heat."""
    mode = state["settings"]["mode"]
    if command == "temperature":
        mode = last_mode if mode == "off" else mode
        (low_c, high_c), wanted_c = _RANGES_C[mode], round(float(text), 3)
        if not low_c <= wanted_c <= high_c:
            raise ValueError(f"in {mode} mode it takes {low_c} to {high_c} °C")
        if state["source"] == "setpoint":
            return {f"{mode}_c": wanted_c}
        if state["source"] == "away":
            return {f"away_{mode}_c": wanted_c}
        return {"override_c": wanted_c, "override_s": max(state["settings"]["override_s"], _HOLD_S)}
    choices: dict[str, dict[str, dict[str, Any]]] = {
        "mode": {each: {"mode": each} for each in _MODES}
        | {"auto": {"mode": last_mode if mode == "off" else mode, "auto": True}},
        "power": {"ON": {"mode": last_mode}, "OFF": {"mode": "off"}},
        "fan_mode": {"on": {"fan_on": True}, "auto": {"fan_on": False}},
        "preset_mode": {"away": {"away": True}, "none": {"away": False}},
        "opt_out": {"ON": {"opted_out": True}, "OFF": {"opted_out": False}},
    }
    if text not in choices.get(command, ()):
        raise ValueError("there is no such command")
    return choices[command][text]
