"""Results in words: an outline of blocks, which becomes text, LaTeX or a page."""
