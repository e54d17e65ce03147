"""A model that goes on from a moment in a run: its clock is shifted, and its past is params."""
