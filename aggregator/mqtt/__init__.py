"""The embedded broker, and the aggregator's and collectors' connections to a broker."""
