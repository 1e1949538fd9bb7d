"""What every study shares: problems, methods, references, and running, timing and caching them."""
