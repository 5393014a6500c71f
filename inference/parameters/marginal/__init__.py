"""Draws of the params alone, on a likelihood with a gradient, and then of the paths."""
