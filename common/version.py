"""The version of Driftline, which results and checkpoints record."""

__version__ = "0.1.0"
