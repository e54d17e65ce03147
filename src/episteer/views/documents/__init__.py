"""One small form for all that is said: `blocks` in; `terminal` text, `html` or `latex` out."""
