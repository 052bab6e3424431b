"""Run in a home: it presents thermostats to Home Assistant, through their pages' own API."""
