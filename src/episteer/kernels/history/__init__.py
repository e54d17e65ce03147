"""What a run remembers: its past for `delay`, and what is still to come. Read `shifting` first."""
