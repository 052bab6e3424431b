"""Keys, certificates and enrolment."""
