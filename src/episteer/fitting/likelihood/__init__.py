"""How likely the reports are. In go series and unknowns; out comes the best fit, an `Optimum`.

Start at `maximum`.
"""
