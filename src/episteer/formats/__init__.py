"""Models in files: the model language, SBML, matrices and LaTeX."""
