"""Optional dependencies, imported when first needed."""

import importlib
from types import ModuleType
from typing import Literal

Extra = Literal["plot", "dask", "zarr", "netcdf", "torch"]

_PACKAGES: dict[Extra, str] = {
    "plot": "matplotlib",
    "dask": '"dask[array,distributed]"',
    "zarr": "zarr",
    "netcdf": "netCDF4",
    "torch": "torch",
}


def require(module: str, extra: Extra) -> ModuleType:
    """Import `module`, or say which extra holds it and how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module}, from batchquad's {extra!r} extra ({error}). "
            f"Install it with: python -m pip install {_PACKAGES[extra]}",
            name=error.name,
        ) from error
