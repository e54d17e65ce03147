"""Machine code kept between processes. Any trouble only costs a rebuild."""

from __future__ import annotations

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from episteer.errors import DataError
from episteer.files import write_whole

_MOST_FILES = 4000
_DIGEST_BYTES = 32


def folder() -> Path | None:
    """`EPISTEER_CACHE` if that is set (empty turns the cache off), else the user's own."""
    chosen = os.environ.get("EPISTEER_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual))
    return base / "episteer" if base.is_absolute() else None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def fetch(key: str) -> bytes | None:
    home = folder()
    if home is None:
        return None
    try:
        with open(home / f"{key}.cached", "rb") as file:
            # What is read here will be run, so it must be this user's own.
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            seal, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    return content if seal == _seal(key, content) else None


def store(key: str, content: bytes) -> None:
    home = folder()
    if home is None:
        return
    with suppress(OSError, DataError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(home / f"{key}.cached", _seal(key, content) + content)
        kept = [entry for entry in os.scandir(home) if entry.name.endswith(".cached")]
        if len(kept) > _MOST_FILES:
            for entry in sorted(kept, key=lambda old: old.stat().st_mtime)[: _MOST_FILES // 2]:
                os.unlink(entry)
