"""The `mlgrad` command: one thin module per verb, and the frame that runs them."""
