"""Results in; words, tables, pictures and pages out. Nothing here changes an answer.

`words` says what a result means, as the blocks of `documents`, which renders them for a terminal,
a page or LaTeX. `plots` and `diagram` draw. `report` and `notebook` join words and pictures.
"""

from episteer import display


def _present(thing: object, view: str) -> str:
    from episteer.views.registry import present

    return present(thing, view)


display.register(_present)
