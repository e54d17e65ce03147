"""Text in, a syntax tree out. `parser` reads the `tokens` by the `grammar`."""
