"""Rolling forecasts of rows that are already known, and their scores."""
