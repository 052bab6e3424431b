"""The CPython service and command line that plan and steer a fleet."""
