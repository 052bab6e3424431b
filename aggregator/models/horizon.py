"""The prices and weather over which a plan is made."""

from dataclasses import dataclass

import numpy as np

from aggregator.models.series import Floats, Series, Weather


@dataclass(frozen=True)
class Horizon:
    """Prices and weather at the start of each of a run of equal steps."""

    time_s: Floats
    step_s: float
    price_per_mwh: Floats
    outdoor_c: Floats
    solar_w_m2: Floats

    @classmethod
    def of(
        cls, prices: Series, weather: Weather, start_s: float, end_s: float, step_s: float
    ) -> "Horizon":
        time_s = np.arange(start_s, end_s, step_s, dtype=np.float64)
        outdoor_c, solar_w_m2 = weather.outdoor_c.at(time_s), weather.solar_w_m2.at(time_s)
        return cls(time_s, step_s, prices.at(time_s), outdoor_c, solar_w_m2)

    def energy_kwh(self, power_kw: Floats) -> float:
        return float(power_kw.sum()) * self.step_s / 3600

    def cost(self, power_kw: Floats) -> float:
        return self.energy_kwh(power_kw * self.price_per_mwh) / 1000
