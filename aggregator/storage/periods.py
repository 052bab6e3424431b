"""Where the periods of the whole fleet, or of some of its feeders, are read from."""

import json
from collections.abc import Collection

_OF_FEEDERS = """(
    SELECT start_s, sum(homes) AS homes, sum(reference_kw) AS reference_kw, NULL AS holding_kw,
        iif(count(power_kw) = :count, sum(power_kw), NULL) AS power_kw,
        iif(count(baseline_kw) = :count, sum(baseline_kw), NULL) AS baseline_kw,
        sum(spread_kw) AS spread_kw, sum(cap_kw) AS cap_kw, min(tallied_s) AS tallied_s,
        sum(power_kw) / sum(power_kw / nameplate_bias) AS nameplate_bias
    FROM feeder_periods WHERE feeder IN (SELECT value FROM json_each(:feeders)) GROUP BY start_s
)"""


def periods_of(feeders: Collection[str], **values: float) -> tuple[str, dict[str, object]]:
    """A table with the columns of `periods`, and the named values of a query on it.

    With no feeders it is the fleet's. A power is not known unless that of each of them is.
    """
    named = {"feeders": json.dumps(list(feeders)), "count": len(feeders)}
    return _OF_FEEDERS if feeders else "periods", named | values
