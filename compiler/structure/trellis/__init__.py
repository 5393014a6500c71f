"""A model as a trellis for ODSA, in which each draw takes a few levels."""

from driftline.compiler.structure.trellis.blocks import odsa_obstacle

__all__ = ["odsa_obstacle"]
