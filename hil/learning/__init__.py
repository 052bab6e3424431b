"""The thermostat's learner, run on a host: over a recorded trace, and in physical terms."""
