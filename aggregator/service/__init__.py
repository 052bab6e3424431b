"""The running service: its round loop, steering, orders, feeds and statements."""
