"""The table of programs, and of the fields that they tally.

A program named here is `device/programs/NAME.py` and `aggregator/programs/NAME.py`.
"""

PROGRAMS = {"track": 1}

POWER = 1
"""The home's electric power in kW. Every program can ask for it."""
STORED = 2
"""Stored cooling, from 0 at the band's warm edge to 1 at its cold edge."""
