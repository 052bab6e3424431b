"""The day-ahead plan and the model of the fleet behind it."""
