"""Methods for the states, with every param known."""
