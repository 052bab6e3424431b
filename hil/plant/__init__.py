"""Simulated houses and their weather."""
