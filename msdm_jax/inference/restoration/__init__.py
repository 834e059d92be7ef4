"""Restoring whole recordings. `planning.py` finds the damage, and makes a job that undoes it."""
