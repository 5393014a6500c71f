"""The steps of each command, from a model and its options to a result."""
