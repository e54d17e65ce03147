"""The checked, immutable model and its expression tree."""
