"""A model in, one page out. `report` gathers the `evidence`, and sets it in sections."""
