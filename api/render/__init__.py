"""The results that users hold. Each kind shows its record as text, tables, plots and files."""
