"""What one would derive by hand: totals, equilibria, R0, linear forms, growth and limits."""
