"""Experiments that each answer one question, with a report."""
