"""The thermostat's MicroPython firmware."""
