"""The aggregator's half of each program."""
