"""Readers for users' files: prices, weather, signals and homes."""
