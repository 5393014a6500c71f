"""Exact gradients for the Gaussian filters and for deterministic models."""
