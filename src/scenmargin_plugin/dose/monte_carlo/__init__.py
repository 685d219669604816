"""A proton Monte Carlo: its physics, its transport, and the pencil beam corrected by it."""
