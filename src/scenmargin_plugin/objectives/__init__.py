"""From objectives and scenarios to the terms that a solver minimises."""
