"""The six-stem song model. Only `families.py` imports it, and the paper needs none of it."""
