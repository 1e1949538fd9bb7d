# The schedule that optimizer.schedule names. A _target_ here replaces it.
{}
