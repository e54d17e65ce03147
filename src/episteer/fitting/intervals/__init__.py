"""What the data determine. In goes the best fit; out come profile-likelihood intervals.

With them comes a diagnosis of unknowns that cannot be told apart. Start at `intervals`.
"""
