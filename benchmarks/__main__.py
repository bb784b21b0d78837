"""Prints every table as Markdown. Name `peers` or `costs` to run only that part."""

import argparse
import os
from importlib.metadata import version

import jax

from benchmarks import costs, peers

PARTS = {"peers": peers.main, "costs": costs.main}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS))
    part = parser.parse_args().part
    # Every timing has a process of its own, and they take turns on a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = jax.devices()[0]
    where = "the CPU (no GPU found)" if device.platform == "cpu" else device.device_kind
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "scipy", "quadax", "python-flint")
    )
    print(f"JAX runs on {where}; {os.cpu_count()} cores; float64; {versions}.")
    for main in [PARTS[part]] if part else PARTS.values():
        main()
