"""Integrals of sampled series, written once against the array API. Samples run along axis -1."""
