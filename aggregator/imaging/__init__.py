"""Build the firmware's image, and flash it to a board."""
