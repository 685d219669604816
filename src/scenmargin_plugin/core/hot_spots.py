"""What counts as a hot spot."""

#: The volume whose least dose is reported as a plan's hot spot.
HOT_SPOT_CC = 0.1

#: The share of the prescription that it should stay under: nominally, and in an error scenario.
HOT_SPOT_SHARES = (1.15, 1.20)
