"""The thermostat's rules, without I/O."""
