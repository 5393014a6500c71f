"""The engines: one folder and one compiled loop for each family of filters."""
