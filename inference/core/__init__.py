"""The types that all methods share: series, engines, likelihoods, jobs and their results."""
