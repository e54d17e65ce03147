"""Formulas in, machine code out: `code` writes LLVM's language, and `jit` compiles it."""
