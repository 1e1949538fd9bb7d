"""The finite volume scheme, and what its engines have in common."""
