"""The likelihood of a panel as a compiled sum over its series."""
