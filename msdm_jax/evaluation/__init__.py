"""Scores. `journal.py` runs jobs, `intervals.py` gives every interval, and the rest use both."""
