"""The intermediate form: expressions, the `Program` that holds them, and their values in NumPy."""
