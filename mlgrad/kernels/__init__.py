"""The fused, forward-only engines."""
