"""From a file's bytes to its cells, numbers and times, and back to CSV."""
