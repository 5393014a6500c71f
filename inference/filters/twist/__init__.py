"""A particle filter that looks ahead, for questions that may use every row."""
