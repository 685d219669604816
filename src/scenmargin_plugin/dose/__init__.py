"""Scenario doses: the operator that every mode reads, and the sources that stand behind it."""
