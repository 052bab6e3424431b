"""Scenario files, and the verdict of running one on a bench."""
