"""Whole runs, from a case and settings to results and files."""
