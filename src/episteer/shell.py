"""Commands that paste into the user's own shell, with their words kept as they are."""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from collections.abc import Iterable
from functools import cache

_PLAIN = re.compile(r"[\w+=:./\\-]+", re.ASCII)
# What cmd or PowerShell would act on, even between double quotes.
_ACTIVE = re.compile(r'["“”„$`%!]|\\$')


def command(words: Iterable[str], shell: str | None = None) -> str:
    """`shell` is "posix", "cmd" or "powershell"; by default the one that started this process."""
    return " ".join(quoted(word, shell) for word in words)


def quoted(word: str, shell: str | None = None) -> str:
    shell = shell or _own_shell()
    if shell == "posix":
        return shlex.quote(word)
    if _PLAIN.fullmatch(word):
        return word
    if not _ACTIVE.search(word):
        return f'"{word}"'
    if shell == "powershell":
        return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
    # The program's own quoting, and then a caret before all that cmd would take for itself.
    return re.sub(r'[()%!^"<>&|]', r"^\g<0>", subprocess.list2cmdline([word]))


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
