"""matRad files."""
