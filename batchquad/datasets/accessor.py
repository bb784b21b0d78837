"""`obj.batchquad`, on DataArrays and Datasets. Importing this module registers it."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from batchquad.datasets.explain import Explanation
from batchquad.datasets.member import explain_member
from batchquad.datasets.plot import plot
from batchquad.datasets.report import summarize
from batchquad.datasets.samples import integrate_along


@xr.register_dataarray_accessor("batchquad")
class SamplesAccessor:
    """Integrals of sampled data, with bounds where the samples back them."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj

    def integrate(
        self, coord: Hashable, *, datetime_unit: str | None = None, skipna: bool = False
    ) -> xr.Dataset:
        """Integrate along a 1-D coordinate in float64. Chunked data give a lazy result.

        The variables of a Dataset that vary along `coord` become the dimension `variable`, and
        the others pass through.

        Args:
            coord: The name of a strictly increasing or decreasing coordinate, or of a dimension.
            datetime_unit: The unit of a time coordinate, such as "s" or "D". As in xarray, the
                default is the coordinate's own resolution, or seconds for cftime.
            skipna: Leave out the panels that end at a NaN, and add the variable `coverage`: the
                fraction of the coordinate's span that was integrated.

        Returns:
            The fields of `Enclosure` as variables, without the dimension of `coord`.

        Example:
            >>> speed = xr.DataArray([0, 2, 4, 6], {"t": [0, 1, 2, 3]})
            >>> round(float(speed.batchquad.integrate("t").estimate), 6)
            9.0
        """
        return integrate_along(self._obj, coord, datetime_unit, skipna, cumulative=False)

    def cumulative_integrate(
        self, coord: Hashable, *, datetime_unit: str | None = None, skipna: bool = False
    ) -> xr.Dataset:
        """Integrate from the first sample to each one.

        Args:
            coord, datetime_unit, skipna: As for the accessor's `integrate`.

        Returns:
            The fields of `Enclosure` as variables, which keep the dimension of `coord`.

        Example:
            >>> speed = xr.DataArray([0, 2, 4, 6], {"t": [0, 1, 2, 3]})
            >>> speed.batchquad.cumulative_integrate("t").estimate.values.round(6).tolist()
            [0.0, 1.0, 4.0, 9.0]
        """
        return integrate_along(self._obj, coord, datetime_unit, skipna, cumulative=True)


@xr.register_dataset_accessor("batchquad")
class DatasetAccessor(SamplesAccessor):
    """Integrals of sampled data, and views of a result."""

    def summary(self) -> str:
        """Say how many integrals are proven, what the worst error is, and where failures lie.

        A lazy result is computed block by block and not kept, so store it first if it is costly.

        Returns:
            A few lines of text, for the integrals and for each derivative.

        Example:
            >>> ds = bq.integrate(lambda x, k: np.exp(k * x), 0, 1, {"k": [1, 2, 3]})
            >>> ds.batchquad.summary().splitlines()[:2]
            ['3 integrals over k (3)', '  guarantee:   3 PROVEN']
        """
        return summarize(self._obj)

    def explain(self, f: Any, /, **selection: Any) -> Explanation:
        """Integrate one member of a result of `bq.integrate` again, and show what happened.

        Args:
            f: The function, or mapping of functions, that was integrated. A Dataset stores none.
            **selection: A label for each dimension: the nearest is taken, or the position if it
                has no coordinate. Along a dimension left out, the member that fared worst is taken.
                What the Dataset does not store is given here too, as `bq.integrate` had it: a
                limit, parameter, `points` or `pole` that varies and is no coordinate, and `pair`.

        Returns:
            An `Explanation`, as from `bq.explain`.

        Raises:
            ValueError: If an input is missing, or the integral is not the stored one.

        Example:
            >>> f = lambda x, k: np.exp(k * x)
            >>> ds = bq.integrate(f, 0, 1, {"k": [1, 2, 3]})
            >>> ds.batchquad.explain(f, k=2).member
            'k = 2'
        """
        return explain_member(self._obj, f, selection)

    def plot(
        self,
        x: Hashable | None = None,
        *,
        hue: Hashable | None = None,
        derivative: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the estimate with its band along one dimension, or maps over two, and the error.

        Red crosses mark what is not OK. Choose from further dimensions first, with `sel`.

        Args:
            x: The dimension that runs across; by default the last.
            hue: Draw a curve for each element of this dimension in place of maps. That is the
                default for a dimension of up to 10 functions, components or other names.
            derivative: Draw the derivative by this name in place of the integral.
            ax: One Matplotlib Axes for the estimate, or two for estimate and error.

        Returns:
            The Matplotlib Figure.

        Example:
            >>> ds = bq.integrate(lambda x, k: np.exp(k * x), 0, 1, {"k": [1, 2, 3]})
            >>> ds.batchquad.plot().axes[-1].get_xlabel()
            'k'
        """
        return plot(self._obj, x, hue, derivative, ax)
