"""Machine code kept on disk between processes. Any trouble with it only costs a recompile."""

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


def _seal(key: str, machine_code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + machine_code).digest()


def fetch(key: str) -> bytes | None:
    home = folder()
    if home is None:
        return None
    try:
        with open(home / f"{key}.kernel", "rb") as file:
            # What is read here will be run, so it must be this user's own.
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            seal, machine_code = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    return machine_code if seal == _seal(key, machine_code) else None


def store(key: str, machine_code: bytes) -> None:
    home = folder()
    if home is None:
        return
    with suppress(OSError, DataError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(home / f"{key}.kernel", _seal(key, machine_code) + machine_code)
        kept = [entry for entry in os.scandir(home) if entry.name.endswith(".kernel")]
        if len(kept) > _MOST_FILES:
            for entry in sorted(kept, key=lambda old: old.stat().st_mtime)[: _MOST_FILES // 2]:
                os.unlink(entry)
