"""One module for each form of the language that needs more than a translation of its syntax."""
