"""The public functions on arrays: input is checked once, and a plan chosen for the call."""
