"""Results as HTML: a report in one file, and a short form for notebooks."""
