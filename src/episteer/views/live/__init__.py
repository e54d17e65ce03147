"""The report's sliders: a kernel as WebAssembly, and the scripts that run and draw it."""
