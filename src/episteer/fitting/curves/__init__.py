"""Curves over the data and beyond. In go intervals or draws; out come `series` with their `bands`.

Start at `fitted`. `horizon` gives it the times, and refuses bad ones before the search begins.
"""
