"""Kernels for runs in which chance decides: event by event, or by binomial steps."""
