"""Notes for a zone that only the user has named, and that the file's times speak against."""

from calendar import SUNDAY
from datetime import tzinfo

import numpy as np

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.stamps import DAY_S, HOUR_S
from aggregator.inputs.tables.table import fold
from aggregator.inputs.tables.wall_times import WallTimes
from aggregator.inputs.tables.zones import day_length_h, offset_at, standard_time, wall_clock
from aggregator.models.series import Floats


def doubt_if_like_utc(
    source: Extract, walls: WallTimes, zone: tzinfo, ends: bool, choices: Choices
) -> None:
    first_s = float((walls.midnight_s + walls.clock_s).min())
    offset_s = offset_at(zone, wall_clock(first_s))
    at_midnight = first_s % DAY_S and not (first_s + offset_s) % DAY_S and not ends
    if offset_s and (at_midnight or fold(source.columns.headings.get("stamp", "")) == "valid"):
        choices.note(
            f"{source.path}: its times name no zone and are read as {zone}, but they look like "
            f"UTC. If they are, add (UTC) to their heading, or give {choices.zone_flag} UTC."
        )


def doubt_by_hours(
    source: Extract, midnight_s: Floats, time_s: Floats, zone: tzinfo, choices: Choices
) -> None:
    """Doubt a zone whose clocks go back on a day of 24 hours, or stay on a Sunday of 23."""
    for day_s in np.unique(midnight_s).tolist():
        day = wall_clock(day_s)
        length_h = day_length_h(zone, day_s)
        may_change = day.weekday() == SUNDAY and day.month in (3, 4, 9, 10)
        if length_h < 24 or not (length_h > 24 or may_change):
            continue
        hours = (time_s[midnight_s == day_s] - day_s + offset_at(zone, day)) // HOUR_S
        is_inside = hours.max() >= length_h - 1 or day_s < midnight_s.max()
        if len(set(hours)) == length_h - 1 and hours.min() <= 0 and is_inside:
            standard = standard_time(zone, day.year)
            remedy = f"If it keeps standard time all year, give {choices.zone_flag} {standard}"
            if length_h == 24:
                remedy = f"If its clocks went forward then, give their zone as {choices.zone_flag}"
            choices.note(
                f"{source.path}: it has {length_h - 1:g} hours for {day:%Y-%m-%d}, which has "
                f"{length_h:g} in {zone}. {remedy}."
            )
            return
