"""`mlgrad evaluate`: gains on a suite of cases."""
