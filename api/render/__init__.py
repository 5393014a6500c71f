"""Results as text, tables, plots, reports and files."""
