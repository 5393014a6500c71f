"""Checks of the data, of a method's answer and of the model."""
