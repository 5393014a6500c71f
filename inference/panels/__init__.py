"""Many series under one model."""
