"""What runs at a desk: capacity, contracts, thresholds, schedules and scores."""
