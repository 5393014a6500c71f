"""The entry point by which Pygments finds the lexer."""

from driftline.render.lexer import DriftlineLexer

__all__ = ["DriftlineLexer"]
