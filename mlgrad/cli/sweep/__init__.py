"""`mlgrad COMMAND -m`: a job for each combination of values, and their ranking."""
