"""The lab's outputs: CSV, figures and HTML."""
