"""The thermostat's half of each program."""
