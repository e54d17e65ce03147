"""The values of measures along runs, and their derivatives along given `directions`.

`readings.read` gives the values, and `slopes.differentiate` the derivatives too: by `forward`
sensitivities, a lane for each direction, or by the `adjoint`, a lane for each result.
"""
