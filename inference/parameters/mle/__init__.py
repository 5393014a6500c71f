"""Maximum likelihood. Priors give only the support and the starting points."""
