"""Commands that paste into the user's own shell, with their words kept as they are."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterable
from functools import cache

_PLAIN = re.compile(r"[\w+=:./\\-]+", re.ASCII)
# What PowerShell would act on, even between double quotes.
_ACTIVE = re.compile(r'["“”„$`]')


def command(words: Iterable[str], shell: str | None = None) -> str:
    """`shell` is "posix", "cmd" or "powershell"; by default the one that started this process."""
    return " ".join(quoted(word, shell) for word in words)


def quoted(word: str, shell: str | None = None) -> str:
    shell = shell or _own_shell()
    if shell == "posix":
        return shlex.quote(word)
    if _PLAIN.fullmatch(word):
        return word
    if shell == "powershell":
        if _ACTIVE.search(word):
            return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
        return f'"{word}"'
    # cmd expands %NAME% even between quotes, but no variable's name begins with one.
    return "%".join(map(_for_cmd, re.split("%(?=.)", word)))


def _for_cmd(text: str) -> str:
    """A doubled quote leaves cmd within quotes. Backslashes count double only before a quote."""
    return '"' + re.sub(r'\\+(?="|$)', r"\g<0>\g<0>", text).replace('"', '""') + '"'


@cache
def _own_shell() -> str:
    if os.name != "nt":
        return "posix"
    import shellingham

    try:
        name = shellingham.detect_shell()[0].lower()
    except (shellingham.ShellDetectionFailure, OSError):
        return "cmd"
    return {"cmd": "cmd", "powershell": "powershell", "pwsh": "powershell"}.get(name, "posix")
