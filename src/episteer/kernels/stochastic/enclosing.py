"""The former place of `kernels.enclosing`."""

from episteer.kernels.enclosing import *  # noqa: F403
