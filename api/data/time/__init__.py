"""From the cells of the time columns to the model's time and steps.

`choice` picks the columns, by their `names` and by what `numerals` such as 202112 may mean.
Each stage states its rule once, for one row, and keeps a few plain values from the rows before:

    dates.DateReader    what the cells mean; `date_text` holds the spellings
    calendars           numbered weeks, working days and leap seconds
    zones               the offset from UTC, and changes of the clocks
    elapsed.Stopwatch   the time since the first row, in the model's unit
    steps.Stepper       the steps that lead to the row
    steps.Evenness      whether its gap is like the others

`row_timer` takes a stream through them. `timeline` takes a whole table through them: it first
settles from all the rows what a stream must guess, and passes in bulk the rows that are plain.
"""
