"""The paper's experiments, beside its published figures, and a verdict on each of its claims."""
