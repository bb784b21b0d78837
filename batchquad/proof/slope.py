"""First derivatives as intervals, which unlike balls keep a sign and an open side when wide."""

from collections.abc import Callable

from batchquad.proof import interval as iv
from batchquad.proof.interval import Interval
from batchquad.proof.jet import Jet
from batchquad.result import Array


class Slope:
    """The `Series` whose tail is the range of the first derivative, for smooth functions only."""

    add = staticmethod(iv.add)
    negate = staticmethod(iv.negate)

    def multiply(self, u: Jet, v: Jet) -> Interval:
        parts = [self.chain(a, b) for a, b in ((u, v), (v, u)) if a.tail is not None]
        return iv.add(*parts) if len(parts) == 2 else parts[0]

    def chain(self, u: Jet, derivative: Jet) -> Interval:
        return iv.multiply(u.tail, derivative.range)

    def exp(self, u: Jet, value: Interval) -> Interval:
        return iv.multiply(u.tail, value)

    def logistic(self, u: Jet, value: Interval, slope: Callable[[], Interval]) -> Interval:
        return iv.multiply(u.tail, slope())

    def reciprocal(self, u: Jet, value: Interval) -> Interval:
        return iv.multiply(u.tail, iv.negate(iv.square(value)))

    def power(self, u: Jet, value: Interval, exponent: Interval | float) -> Interval:
        if not isinstance(exponent, Interval):
            exponent = iv.around(exponent, value.lo)
        return iv.multiply(u.tail, iv.multiply(exponent, iv.divide(value, u.range)))

    def wave(self, u: Jet, value: Interval, slope: Callable[[], Interval], sign: int) -> Interval:
        return iv.multiply(u.tail, slope())

    def bounded(self, u: Jet, amplitude: Array) -> Interval:
        return iv.multiply(u.tail, Interval(-amplitude, amplitude))
