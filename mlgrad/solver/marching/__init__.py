"""The time loop that every engine shares: step sizes, positivity, chunks and steady convergence."""
