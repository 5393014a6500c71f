"""Profile likelihoods: the highest likelihood at each value of one function of the params."""
