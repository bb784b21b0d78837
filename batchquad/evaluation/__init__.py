"""Nodes times weights, and the formulas that turn sums into bounds."""
