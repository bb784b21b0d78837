"""The prover as data for a small interpreter, which XLA compiles in its place on CPUs.

XLA needs over a minute for the prover's tens of thousands of array operations, and its arrays have
fixed lengths. So `engine` and `namespace` record those operations on a `tape`, `assembler` turns
the tape into a table of instructions, and `interpreter` is the one loop that XLA sees.
"""
