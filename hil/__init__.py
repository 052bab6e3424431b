"""The lab: simulated houses, and benches that put the firmware in them."""
