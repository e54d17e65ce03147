"""What was observed. In go a table and the user's matches; out come series of reports.

Each report has its interval in the model's time, and each series its noise. Start at `observe`.
"""
