"""Plots, the flow diagram and the report."""
