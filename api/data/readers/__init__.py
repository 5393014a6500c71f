"""From a file, a frame or arrays to a `Table`. `sources.as_table` is the way in."""
