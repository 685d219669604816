"""What finished plans give in each scenario: indices, DVHs, cubes and goals."""
