"""Moved to episteer.text."""

from episteer.text import *  # noqa: F403
