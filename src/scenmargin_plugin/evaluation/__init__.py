"""What finished plans give in each scenario: indices, DVHs, extreme doses and clinical goals."""
