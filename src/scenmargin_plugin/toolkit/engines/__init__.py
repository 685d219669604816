"""The dose engines, and the `Dij` that they return."""
