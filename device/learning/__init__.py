"""A thermostat learns its house: Kalman filter, smoother and EM (Li et al., section V)."""
