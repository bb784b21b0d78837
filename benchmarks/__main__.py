"""Prints a Markdown table for each part. docs/benchmarks.md has the method."""

import argparse
import gc
import os
import platform
import re
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import costs, speed, transformed
from benchmarks.measure import Run

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
KINDS = ("elementary", "table", "special", "oscillatory", "pole", "log", "several")
PARTS = {
    **{kind: partial(speed.families, kind) for kind in KINDS},
    "sweeps": speed.sweeps,
    "costs": costs.costs,
    "scaling": costs.scaling,
    "compile": partial(transformed.beside_quadax, False),
    "gradient": partial(transformed.beside_quadax, True),
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    # With AVX-512, NumPy's exp, log and pow are several times as fast.
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    names = "batchquad", "numpy", "scipy", "jax", "numba", "quadax", "python-flint"
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}{vectors}; Python "
        f"{platform.python_version()}, {', '.join(f'{name} {version(name)}' for name in names)}."
    )


def with_table(page: str, part: str, table: str) -> str:
    """Returns the page with `table` in place of what stands between the part's two marks."""
    head, mark, rest = page.partition(f"<!-- table: {part} -->\n")
    if not mark:
        raise ValueError(f"The page has no line <!-- table: {part} -->. Add it.")
    return f"{head}{mark}\n{table}\n\n{rest[rest.index('<!-- end -->') :]}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}; by default all")
    add("--only", action="append", default=[], help="rows whose name holds this; may be repeated")
    add("--scale", type=float, default=1.0, help="multiplies the numbers of members")
    add("--minutes", type=float, default=float("inf"), help="start no row after this long")
    add("--write", action="store_true", help="put the tables into docs/benchmarks.md")
    asked = parser.parse_args()
    if unknown := [part for part in asked.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    if not asked.scale > 0:
        parser.error("--scale must be positive")
    if asked.write and asked.scale != 1:
        parser.error("--write records figures at full size: leave out --scale")

    run = Run(asked.scale, asked.only, time.monotonic() + 60 * asked.minutes)
    print(machine())
    gc.collect()  # Or each child might copy the whole heap to collect what the imports left.
    for part in asked.parts or PARTS:
        print(f"\n### {part}\n")
        start, lines = time.monotonic(), []
        for line in PARTS[part](run):
            print(line, flush=True)
            lines.append(line)
        command = " ".join(["python -m benchmarks", part, *(f"--only {w!r}" for w in run.only)])
        note = f"`{command}` took {time.monotonic() - start:.0f} s"
        note += ", and was cut short," if time.monotonic() > run.deadline else ""
        print(f"\n{note}", flush=True)
        if asked.write and len(lines) > 2:
            table = "\n".join([*lines, "", f"{note} on {machine()}"])
            PAGE.write_text(with_table(PAGE.read_text(), part, table))


if __name__ == "__main__":
    main()
