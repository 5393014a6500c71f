"""A model as the Gaussian filters see it, and whether that view is good enough."""

from driftline.compiler.structure.gaussian.suitability import gaussian_obstacle

__all__ = ["gaussian_obstacle"]
