"""What the stepping loop does around each step: lanes, events, watching, tolerances and rows."""
