"""The lab's commands, added to the command line through an entry point."""
