"""Panels under particle filters: a filter for each series, and never one for them all."""
