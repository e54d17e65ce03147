"""What the data determine. In goes the best fit; out come profile-likelihood intervals.

Start at `intervals`. `identifiability` and `residuals` say when not to trust them.
"""
