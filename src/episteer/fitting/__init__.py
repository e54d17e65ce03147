"""Estimates of params from data."""
