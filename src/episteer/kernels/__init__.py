"""A model as vector machine code."""
