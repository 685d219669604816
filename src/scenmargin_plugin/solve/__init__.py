"""From aims and limits to spot weights."""
