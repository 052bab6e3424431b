"""The round loop and the broker."""
