"""The particle filter: one compiled loop that runs any model's kernels."""
