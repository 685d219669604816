"""The final calculation by Monte Carlo: what is simulated, how precisely, and what is reported."""
