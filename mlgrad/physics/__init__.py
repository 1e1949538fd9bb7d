"""Pointwise formulas, written once and run by every engine."""
