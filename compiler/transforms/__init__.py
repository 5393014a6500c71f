"""From one expression or program to another: derivatives, inverses, and params made states."""
