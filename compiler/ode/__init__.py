"""Differential equations in the intermediate form: the `solve` node, and what works on it."""
