"""A fleet's folder: its authority, enrolment, permissions, passwords and backups."""
