"""Homes, their heat balance, time series and tallies: what every other layer speaks of."""
