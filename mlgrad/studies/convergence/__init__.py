"""`mlgrad converge`: error against cell size and against run time."""
