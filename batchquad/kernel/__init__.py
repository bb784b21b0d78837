"""Trusted: bounds on a piece, and the accumulator that grants a proof. See docs/proofs.md."""
