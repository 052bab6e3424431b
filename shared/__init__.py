"""What runs on both MicroPython and CPython: wire format, topics, masks and noise."""
