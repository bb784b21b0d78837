"""Labelled arrays in and out: the only layer that knows xarray, Dask, progress bars and plots."""
