"""From a user's table to the series that the engines take.

`readers` make a `Table`, `columns` finds the model's columns in it, `cells` and `time` say what
their cells mean, and `dataset` joins these into a `Series`. `streams` does the same row by row.
"""
