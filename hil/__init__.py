"""The lab: simulated houses, and benches that put the firmware in them."""

import sys

if sys.implementation.name != "micropython":
    # Importing it makes the released names of moved modules work.
    import aggregator  # noqa: F401
