"""A model as a hidden Markov model: its joint states, and the branches between them."""

from driftline.compiler.structure.finite.enumeration import StateSpace, finite_obstacle, state_space

__all__ = ["StateSpace", "finite_obstacle", "state_space"]
