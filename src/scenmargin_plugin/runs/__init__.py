"""Stored runs: which files they consist of, and how those are written and read."""
