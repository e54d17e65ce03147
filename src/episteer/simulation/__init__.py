"""Runs, schedules and results."""
