"""Sensors, relays, buttons, display, flash storage and the watchdog."""
