"""From the cells of the time columns to the model's time and steps, for tables and streams."""
