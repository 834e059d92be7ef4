"""The six-stem song model, and observation-aware training.

Nothing that the paper's models or the cascade do imports this package.
"""
