"""What runs in a round: plans, the fleet's estimator, the auction and the price policy."""
