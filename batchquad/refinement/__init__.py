"""Limits, steps, budgets and status."""
