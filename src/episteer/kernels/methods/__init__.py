"""One attempted step of each method: a state and a step size in, a new state and its error out."""
