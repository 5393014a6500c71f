"""Exact filtering and smoothing for models with finitely many states."""
