"""What every later stage shares: grids, structures, error scenarios, messages and threads."""
