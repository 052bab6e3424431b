"""Places to run a fleet of thermostats against the plant."""
