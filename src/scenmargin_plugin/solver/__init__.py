"""From terms and limits to spot weights."""
