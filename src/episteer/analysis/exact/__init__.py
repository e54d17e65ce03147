"""Exact and symbolic work. Only the worker process imports the modules that use SymPy."""
