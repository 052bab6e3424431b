"""NREL's OCHRE houses, in the environment that `make ochre` sets up. It imports nothing of ours.

The first line on stdin describes the houses and the weather. Each later line has a relay state for
each house: 1 to cool, -1 to heat, and 4 less with the strips. It is answered after a simulated
minute. All lines are JSON.
"""

import datetime as dt
import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import Mock

_YEAR = 2018
"""OCHRE takes no leap year."""
_LATITUDE = 30.0
_DEW_POINT_C, _WIND_M_S, _SKY_BELOW_AIR_C = 22.0, 3.0, 8.0
_MINUTE = dt.timedelta(minutes=1)


def _write_weather(path: Path, start: dt.datetime, order: dict[str, Any]) -> dict[str, float]:
    """The lab has only the air's temperature and the sun, so the rest is that of a humid coast."""
    import numpy as np
    import pandas as pd
    import pvlib

    outdoor_c, ghi = np.array(order["weather"]).T
    times = pd.date_range(start, periods=len(ghi), freq=dt.timedelta(seconds=order["weather_s"]))
    # The house stands wherever the sun is highest when the weather's is.
    noon_h = np.average(times.hour + times.minute / 60, weights=ghi) if ghi.any() else 12
    longitude = 15 * (12 - float(noon_h))
    sun = pvlib.solarposition.get_solarposition(times.tz_localize("UTC"), _LATITUDE, longitude)
    parts = pvlib.irradiance.erbs(ghi, sun["zenith"].to_numpy(), times.dayofyear.to_numpy())
    dew_c = np.minimum(_DEW_POINT_C, outdoor_c - 2)
    # Magnus's formula.
    humidity = np.exp(17.6 * (dew_c / (243 + dew_c) - outdoor_c / (243 + outdoor_c)))
    columns = {"temp_air": outdoor_c, "relative_humidity": humidity, "pressure": 101.3}
    columns |= {"ghi": ghi, "dni": parts["dni"], "dhi": parts["dhi"], "wind_speed": _WIND_M_S}
    columns |= {"sky_temperature": outdoor_c - _SKY_BELOW_AIR_C}
    pd.DataFrame(columns, index=times.rename("Time")).to_csv(path)
    return {"latitude": _LATITUDE, "longitude": longitude, "timezone": 0, "altitude": 0}


def _build(house: dict[str, Any], order: dict[str, Any], folder: Path) -> Any:
    # Its forms need Tk, which a server's Python may lack.
    sys.modules["ochre.gui"] = Mock()
    from ochre import Dwelling
    from ochre.utils import default_input_path

    # OCHRE's schedule of appliances differs from day to day, so each house lives on its own date.
    month = 1 if house["strips_kw"] else 7
    start = dt.datetime(_YEAR, month, 1) + dt.timedelta(house["day"], order["start_of_day_s"])
    place = _write_weather(folder / "weather.csv", start, order)
    inputs, cycling = Path(default_input_path, "Input Files"), {"use_ideal_capacity": False}
    cooling = {"Capacity (W)": 1000 * house["thermal_kw"]}
    cooling["Rated Auxiliary Power (W)"] = 45 * house["thermal_kw"]
    heating = cooling | {"Backup Capacity (W)": 1000 * house["strips_kw"]} if month == 1 else {}
    mean_c = sum(row[0] for row in order["weather"]) / len(order["weather"])
    return Dwelling(
        start_time=start,
        time_res=_MINUTE,
        ext_time_res=_MINUTE,
        duration=order["minutes"] * _MINUTE,
        save_results=False,
        verbosity=0,
        seed=house["day"] + 1,
        hpxml_file=str(inputs / house["building"]),
        hpxml_schedule_file=str(inputs / house["schedule"]),
        weather_file=str(folder / "weather.csv"),
        weather_metadata=place,
        initial_temp_setpoint=house["start_c"],
        Occupancy={"Number of Occupants (-)": house["occupants"]},
        Equipment={"HVAC Cooling": cycling | cooling, "HVAC Heating": cycling | heating},
        **{
            "Ground Temperature (C)": max(mean_c - 5, 14),
            "Mains Temperature (C)": max(mean_c - 3, 14),
        },
    )


def _step(house: Any, running: int) -> tuple[float, float]:
    """The air at the minute's end, and the unit's power in it."""
    pumping, strips = running in (-1, -5), running <= -4
    duties = {"HVAC Cooling": int(running > 0), "HVAC Heating": int(pumping)}
    for heater in house.equipment_by_end_use["HVAC Heating"]:
        if "HP and ER On" in heater.modes:
            # Its own "ER Duty Cycle" fails an assertion when both are on.
            chosen = [int(at == [3, 0, 2, 1][pumping + 2 * strips]) for at in range(4)]
            heater.parse_duty_cycles = lambda _, chosen=chosen: chosen
    house.update({name: {"Duty Cycle": duty} for name, duty in duties.items()})
    units = (unit for name in duties for unit in house.equipment_by_end_use[name])
    return float(house.envelope.indoor_zone.temperature), sum(unit.electric_kw for unit in units)


def main() -> None:
    # OCHRE prints as it goes, so the answers get stdout to themselves.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    order = json.loads(sys.stdin.readline())
    with tempfile.TemporaryDirectory() as folder:
        houses = [_build(house, order, Path(folder)) for house in order["houses"]]
    answers.write("[]\n")
    for line in sys.stdin:
        answers.write(json.dumps(list(map(_step, houses, json.loads(line)))) + "\n")


if __name__ == "__main__":
    main()
