"""The spot generators."""
