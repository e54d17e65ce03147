"""Steps for stiff runs, by Radau IIA, in a library that is compiled when a run first needs it.

Read `radau` first. The main kernel holds only `loop/stiffness.py`, which chooses and calls.
"""
