"""Results in; words, tables, pictures and pages out. Nothing here changes an answer.

`words` says what a result means, as the blocks of `documents`, which renders them for a terminal,
a page or LaTeX. `plots` and `diagram` draw. `report` and `notebook` join words and pictures.
"""
