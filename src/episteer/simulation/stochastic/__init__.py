"""Runs in which chance decides, and their summaries."""
