import numpy as np

from aggregator.storage.series_table import Intervals


def steps(start_s, step_s, values):
    starts = start_s + step_s * np.arange(len(values), dtype=float)
    return Intervals(starts, starts + step_s, np.array(values, float))
