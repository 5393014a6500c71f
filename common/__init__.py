"""What every layer uses: errors, warnings, options, wording and safe files."""
