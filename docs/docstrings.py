"""Adapts our docstrings to the parser behind the generated reference."""

import re

import griffe


class SharedEntries(griffe.Extension):
    """Keeps `rtol, atol: ...` as one entry. The parser takes what follows a space for a type."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring:
            text = re.sub(
                r"(?m)(?<=^    )\w+(, \w+)+:",
                lambda names: names[0].replace(" ", "\N{EN SPACE}"),
                func.docstring.value,
            )
            func.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", text)
