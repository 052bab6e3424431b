"""The serial link between the harness and a board that runs the lab's image."""
