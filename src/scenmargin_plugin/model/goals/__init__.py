"""Clinical goals, and the dose indices that they limit."""
