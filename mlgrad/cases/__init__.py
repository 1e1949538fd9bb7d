"""Flow problems: a domain, an initial state and boundary conditions."""
