"""A typical heat pump, which tallies then calibrate."""

from dataclasses import replace

from numba.extending import register_jitable

from aggregator.models.homes import Homes

_RATING_C, _OUTPUT_PER_C, _LEAST_OUTPUT = 8.3, 0.025, 0.2
_POWER_PER_C = 0.0065
_FROST_BELOW_C, _DEFROST_LOSS, _DEFROST_POWER = 5.0, 0.07, 0.11
"""A unit runs strips of its own accord while it defrosts, which its thermostat does not see."""
_SETPOINT_C, _POWER_RATIO, _OUTPUT_RATIO = 20.5, 0.83, 0.8
"""Against its cooling. That puts the usual house's balance point a little under freezing."""
HEAT_BELOW_C = 16
"""A day this cold, on average, calls for heat."""
STRIPS_PER_KW = 1.1
"""Auxiliary heat for each kW of the unit's rated output."""


@register_jitable
def _frosted(outdoor_c: float) -> float:
    return min(max((_FROST_BELOW_C + 1 - outdoor_c) / 2, 0.0), 1.0)


@register_jitable
def output_ratio(outdoor_c: float) -> float:
    """Its heat over its rating. The power that a thermostat reports for it stays the same."""
    ratio = max(1 + _OUTPUT_PER_C * (outdoor_c - _RATING_C), _LEAST_OUTPUT)
    return float(ratio * (1 - _DEFROST_LOSS * _frosted(outdoor_c)))


@register_jitable
def unreported_share(outdoor_c: float) -> float:
    """What it draws beyond its nameplate."""
    return float(_POWER_PER_C * (outdoor_c - _RATING_C) + _DEFROST_POWER * _frosted(outdoor_c))


def when_heating(homes: Homes) -> Homes:
    """The same houses and units, with a winter's setpoints."""
    lower_c = homes.setpoint_c.mean() - _SETPOINT_C
    return replace(
        homes,
        setpoint_c=homes.setpoint_c - lower_c,
        start_c=homes.start_c - lower_c,
        thermal_kw=homes.thermal_kw * _OUTPUT_RATIO,
        cop=homes.cop * _OUTPUT_RATIO / _POWER_RATIO,
    )
