"""The thermostat's network link."""
