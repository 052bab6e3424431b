"""The least-cost plan for air and mass, within limits on the peak, the ramps and the mean room.

It is a convex quadratic program over a few groups of like homes. Every limit but the homes' own is
soft, so there is always a plan, and it passes a limit only where the homes force it to. Groups that
heat have their temperatures' signs turned, so "warm" is the side that saves energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isnan, nan

import numpy as np
from numpy.typing import NDArray

from aggregator.compiling import compiled
from aggregator.models import thermal
from aggregator.models.heat_pumps import output_ratio
from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.planning.cycling import CALLED, MODE, STRIPS, SWING, WARM_MARGIN, WEIGHT, cycles_of
from aggregator.planning.fleet_model import FleetState
from aggregator.planning.quadratic import QuadraticProgram

QUARTER_S = 900
RAMP_SHARE = 0.28
"""The most that the power may change in a quarter of an hour, as a share of the ordinary peak."""
_RAMP_COST_H = 0.06
"""Each kW of change costs as much as this long at the mean price."""
_CURVATURE = 0.1
"""A cost on the square of each change, which spreads it over several steps."""
_HEATING_GROUPS = 5
"""More than for cooling, since each group's strips come on at one temperature."""
_STRIPS_GAIN_C = 0.1
_LEAST_PRICE = 5.0
"""The scale of the prices, where they are all near zero."""
_ROOM_PENALTY = 3.0
"""Too warm a day costs this many times what that much cooling would at the mean price."""
_LIMIT_PENALTY = 8.0
"""Passing a limit costs this many times the highest price."""
_SHED_WORTH = 0.6
"""A kWh that is shed in an event is worth this share of that penalty, so limits come first."""


@dataclass(frozen=True)
class Steps:
    """Steps of any length, with the mean price and weather of each."""

    edges_s: Floats
    price_per_mwh: Floats
    outdoor_c: Floats
    solar_w_m2: Floats

    @property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / 3600

    @property
    def middles_s(self) -> Floats:
        return (self.edges_s[1:] + self.edges_s[:-1]) / 2


@dataclass(frozen=True)
class Limits:
    """Powers are for all the planned homes together."""

    most_kw: Floats
    """At each step. It may be infinite."""
    days: NDArray[np.int64]
    """Each step's day, counted from 0. The mean room is limited over each."""
    setback_c: float = 0.0
    warm_c_h: float = 0.0
    """How far the first day has been over that limit so far, in °C hours."""
    from_kw: float = nan
    """The power just before the first step."""
    energy_kwh: float | None = None
    sheds: Sequence[tuple[NDArray[np.bool_], float]] = ()
    """For each event, its steps and the most kW that are of use to hold below the baseline."""


@dataclass(frozen=True)
class _Course:
    """The groups under one thermostat setting, by group and step."""

    duty: Floats
    air_c: Floats
    power_kw: Floats
    strips: Floats
    """Auxiliary heat, as a share of the units' rated output."""


class Planner:
    def __init__(
        self, state: FleetState, steps: Steps, groups: int, called: NDArray[np.bool_] | None = None
    ) -> None:
        """Homes are grouped by how hard their units have to work. No group both heats and cools.

        `called` marks the steps about an event.
        """
        homes, self.steps, self._has_mass = state.homes, steps, state.homes.two_node.any()
        mode, weight = state.table[:, MODE], state.table[:, WEIGHT]
        heats = mode < 0
        hardest_c = np.where(heats, steps.outdoor_c.min(), steps.outdoor_c.max())
        load_kw = (hardest_c - homes.setpoint_c) / homes.resistance_c_per_kw
        load_kw += homes.internal_kw + homes.solar_m2 * steps.solar_w_m2.max() / 1000 * ~heats
        order = np.lexsort((mode * load_kw / homes.thermal_kw, homes.two_node, heats))
        # Nor is a house with a mass ever in a group with one without.
        kinds, cooling = 2 * heats + homes.two_node, np.sum(~heats)
        cuts = {*np.linspace(0, cooling, groups + 1).astype(int), *np.cumsum(np.bincount(kinds))}
        cuts |= {*np.linspace(cooling, len(homes), _HEATING_GROUPS + 1).astype(int)}
        member = np.zeros((len(cuts) - 1, len(homes)))
        member[np.searchsorted(sorted(cuts), np.arange(len(homes)), "right") - 1, order] = 1
        self._shares, self._heats = member @ weight / weight.sum(), member @ heats > 0
        capacity = member * (homes.capacitance_kwh_per_c + homes.mass_kwh_per_c)
        mean = capacity / capacity.sum(axis=1, keepdims=True)
        grouped = _joined(homes, member)
        self._rated_kw, self._start_c = grouped.rated_kw, mean @ state.steered_c
        self._kw_per_c = float(np.sum(1 / grouped.resistance_c_per_kw / grouped.cop))

        lengths_s, length = np.unique(np.diff(steps.edges_s), return_inverse=True)
        # All the lengths in one call, which takes no longer than one of them.
        each = grouped.take(np.repeat(np.arange(len(grouped)), len(lengths_s)))
        weights = thermal.discretise(each, np.tile(lengths_s, len(grouped))[:, None])
        weights = weights.reshape(len(grouped), len(lengths_s), 2, -1)[:, length]
        outside_c = steps.outdoor_c - grouped.setpoint_c[:, None]
        self._carried = np.ascontiguousarray(weights[..., :2])
        self._stripped = np.ascontiguousarray(weights[..., thermal.DUTY])
        ratios = np.where(self._heats[:, None], list(map(output_ratio, steps.outdoor_c)), 1)
        self._cooled, self._thermal_kw = self._stripped * ratios[..., None], grouped.thermal_kw
        # Strips run only where the compressor cannot hold the setpoint.
        gained_kw = outside_c / grouped.resistance_c_per_kw[:, None] + grouped.internal_kw[:, None]
        gained_kw += grouped.solar_m2[:, None] * steps.solar_w_m2 / 1000
        short = -gained_kw > ratios * grouped.thermal_kw[:, None]
        self._most_strips = short * (member @ state.table[:, STRIPS] / grouped.thermal_kw)[:, None]
        self._floor_c = mean @ state.table[:, SWING]
        self._warmed = weights[..., thermal.OUTDOOR] * outside_c[..., None]
        self._warmed += weights[..., thermal.SUN] * steps.solar_w_m2[:, None]
        self._warmed += weights[..., thermal.ONE]
        self._warmed[self._heats] *= -1

        width_c, ordinary_c = _cycles(state.table, steps, False)
        if called is not None and called.any():
            width_c = np.where(called, _cycles(state.table, steps, True)[0], width_c)
        reach_c = homes.tolerance_c[:, None] - width_c / 2
        warmest_c = mean @ (reach_c * (1 - state.table[:, WARM_MARGIN, None]))
        self.alone = self._course(mean @ state.alone_c, mean @ ordinary_c)
        self.warmest = self._course(self._start_c, warmest_c)
        self.coldest = self._course(self._start_c, mean @ np.minimum(-reach_c, ordinary_c))

    def solve(self, limits: Limits) -> Floats:
        """The power at each step. A RunError if the solver fails."""
        (groups, steps), hours = self.alone.duty.shape, self.steps.hours
        price = self.steps.price_per_mwh
        price = price / max(np.abs(price) @ hours / hours.sum(), _LEAST_PRICE)
        unit_kw = max(self.alone.power_kw.max(), 0.05 * self._rated_kw.sum())
        penalty = _LIMIT_PENALTY * max(np.abs(price).max(), 1)
        gaps = np.diff(self.steps.middles_s, prepend=self.steps.edges_s[0]) / QUARTER_S

        program = QuadraticProgram()
        duty = program.variables((groups, steps), 0, 1)
        # The slack keeps the bounds apart where a unit runs flat out, or not at all.
        air = program.variables(duty.shape, self.coldest.air_c - 1e-3, self.warmest.air_c + 1e-3)
        nodes = [air, program.variables(duty.shape, -inf, inf)] if self._has_mass else [air]
        courses = self.alone, self.warmest, self.coldest
        most_strips = np.max([each.strips for each in courses], axis=0)
        stripping = most_strips > 0
        strips = program.variables(stripping.sum(), 0, most_strips[stripping])
        power = program.variables(steps, -inf, inf, price * hours)
        ramp = program.variables(steps, 0, inf, _RAMP_COST_H, _CURVATURE / np.maximum(gaps, 1))
        steep = program.variables(steps, 0, inf, penalty / 4)
        over = program.variables(steps, 0, inf, penalty * hours, 10 * penalty * hours)
        days = limits.days[-1] + 1
        warm = program.variables(days, 0, inf, _ROOM_PENALTY * self._kw_per_c / unit_kw)

        known_c = self._warmed.copy()
        known_c[:, 0] += np.einsum("gij,gj->gi", self._carried[:, 0], self._start_c)
        for node, variable in enumerate(nodes):
            rows = program.rows(known_c[..., node], known_c[..., node])
            program.add(rows, variable, 1)
            program.add(rows, duty, -self._cooled[..., node])
            program.add(rows[stripping], strips, -self._stripped[stripping][:, node])
            for other, before in enumerate(nodes):
                program.add(rows[:, 1:], before[:, :-1], -self._carried[:, 1:, node, other])
        rows = program.rows(np.zeros(steps), np.zeros(steps))
        program.add(rows, power, -1)
        program.add(rows, duty, self._rated_kw[:, None] / unit_kw)
        group, step = np.nonzero(stripping)
        program.add(rows[step], strips, self._thermal_kw[group] / unit_kw)

        for side in 1, -1:
            most = np.zeros(steps)
            most[0] = inf if isnan(limits.from_kw) else side * limits.from_kw / unit_kw
            rows = program.rows(-inf, most)
            program.add(rows, power, side)
            program.add(rows[1:], power[:-1], -side)
            program.add(rows, ramp, -1)
        rows = program.rows(-inf, RAMP_SHARE * gaps)
        program.add(rows, ramp, 1)
        program.add(rows, steep, -1)
        rows = program.rows(-inf, limits.most_kw / unit_kw)
        program.add(rows, power, 1)
        program.add(rows, over, -1)

        for during, most_kw in limits.sheds:
            worth = _SHED_WORTH * penalty * hours[during].sum()
            level = program.variables(1, -inf, most_kw / unit_kw, -worth)
            rows = program.rows(-inf, self.alone.power_kw[during] / unit_kw)
            program.add(rows, power[during], 1)
            program.add(rows, level, 1)

        allowed_c = self._shares @ self.alone.air_c + limits.setback_c
        allowed_c_h = np.bincount(limits.days, allowed_c * hours)
        allowed_c_h[0] -= limits.warm_c_h
        if limits.energy_kwh is None:
            rows = program.rows(-inf, allowed_c_h)
            program.add(rows[limits.days], air, self._shares[:, None] * hours)
            program.add(rows, warm, -1)
        else:
            # The energy settles how warm the rooms are.
            budget = np.array([limits.energy_kwh / unit_kw])
            program.add(program.rows(budget, budget), power, hours)
        return np.asarray(np.maximum(program.solve()[power], 0) * unit_kw)

    def _course(self, start_c: Floats, target_c: Floats) -> _Course:
        heat_balance = self._carried, self._warmed, self._cooled, self._stripped
        duty, air_c, strips = _hold(
            start_c, target_c, *heat_balance, self._most_strips, self._floor_c
        )
        return _Course(duty, air_c, self._rated_kw @ duty + self._thermal_kw @ strips, strips)


def _cycles(table: Floats, steps: Steps, called: bool) -> Floats:
    table = table.copy()
    table[:, CALLED] = called
    return np.asarray(cycles_of(table, steps.outdoor_c, steps.solar_w_m2))


def _joined(homes: Homes, member: Floats) -> Homes:
    """Each group as one large house."""
    envelope_kw_per_c = member @ (1 / homes.resistance_c_per_kw)
    setpoint_c = member @ (homes.setpoint_c / homes.resistance_c_per_kw) / envelope_kw_per_c
    return Homes(
        setpoint_c=setpoint_c,
        tolerance_c=member @ homes.tolerance_c / member.sum(axis=1),
        start_c=setpoint_c,
        resistance_c_per_kw=1 / envelope_kw_per_c,
        capacitance_kwh_per_c=member @ homes.capacitance_kwh_per_c,
        thermal_kw=member @ homes.thermal_kw,
        cop=member @ homes.thermal_kw / (member @ homes.rated_kw),
        mass_kwh_per_c=member @ homes.mass_kwh_per_c,
        mass_kw_per_c=member @ homes.mass_kw_per_c,
        internal_kw=member @ homes.internal_kw,
        solar_m2=member @ homes.solar_m2,
    )


@compiled(nogil=True, error_model="numpy")
def _hold(
    start_c: Floats,
    target_c: Floats,
    carried: Floats,
    warmed: Floats,
    cooled: Floats,
    stripped: Floats,
    most_strips: Floats,
    floor_c: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The duties that bring the air nearest to a target, the air that results, and the strips.

    Those hold the air at the target, but no better than at a floor, nor much better than it was.
    """
    duty, air_c, strips = (
        np.empty(target_c.shape),
        np.empty(target_c.shape),
        np.zeros(target_c.shape),
    )
    for group in range(len(start_c)):
        air, mass = start_c[group]
        for step in range(target_c.shape[1]):
            kept, cooling, before = carried[group, step], cooled[group, step], air
            air, mass = (
                kept[0, 0] * air + kept[0, 1] * mass + warmed[group, step, 0],
                kept[1, 0] * air + kept[1, 1] * mass + warmed[group, step, 1],
            )
            share = min(max((target_c[group, step] - air) / cooling[0], 0.0), 1.0)
            if most_strips[group, step]:
                share = 1.0
            air, mass = air + share * cooling[0], mass + share * cooling[1]
            if most_strips[group, step]:
                held_c = max(target_c[group, step], floor_c[group], before - _STRIPS_GAIN_C)
                heating = stripped[group, step]
                more = min(max((held_c - air) / heating[0], 0.0), most_strips[group, step])
                air, mass = air + more * heating[0], mass + more * heating[1]
                strips[group, step] = more
            duty[group, step], air_c[group, step] = share, air
    return duty, air_c, strips
