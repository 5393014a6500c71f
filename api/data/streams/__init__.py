"""A series read one row at a time, in constant memory."""
