"""The six-stem song model. It is imported only when a config names one of its networks."""
