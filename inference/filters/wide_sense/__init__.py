"""The wide-sense filter."""
