"""Checks the input once, picks the plan and attaches derivatives."""
