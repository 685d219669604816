"""What is reported of a plan. One `Quantity` a file."""
