"""Imports of optional libraries, with the install line when one is missing."""

from __future__ import annotations

import importlib
from typing import Any

from episteer.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, which the extra named `extra` provides for `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the '{extra}' extra ({error})",
            hint=f'install it with: pip install "episteer[{extra}]"',
        ) from error
