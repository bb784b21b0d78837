"""Recover the temperatures of synthetic stars from their colours in two tabulated filters.

A filter is a table, so the integrand has a kink at every entry. batchquad reads `np.interp` and
finds them itself. The bounds on the counts then give bounds on the colour.
"""

import numpy as np

import batchquad as bq

RADIATION = 1.438776877e7  # hc / k in nm K
WAVELENGTHS = np.arange(350.0, 751.0, 5.0)  # nm


def filter_table(centre, width):
    """A made-up transmission curve, with soft edges and fringes."""
    shape = np.exp(-(((WAVELENGTHS - centre) / width) ** 4))
    return np.round(shape * (0.85 + 0.05 * np.sin(WAVELENGTHS / 7)), 3)


FILTERS = {"blue": filter_table(440, 45), "red": filter_table(640, 60)}


def through(transmission):
    def photons(wavelength, temperature):
        black_body = wavelength**-4 / np.expm1(RADIATION / (wavelength * temperature))
        return black_body * np.interp(wavelength, WAVELENGTHS, transmission)

    return photons


def colour(blue, red):
    return -2.5 * np.log10(blue / red)


def observe(count):
    """Stars and their colours, from the trapezium rule so as to owe nothing to the model."""
    rng = np.random.default_rng(0)
    temperatures, x = rng.uniform(3500, 9000, count), np.linspace(350, 750, 4001)
    counts = [np.trapezoid(through(t)(x, temperatures[:, None]), x) for t in FILTERS.values()]
    return temperatures, colour(*counts) + rng.normal(0, 0.002, count)


def main():
    bands = {name: through(table) for name, table in FILTERS.items()}
    grid = {"temperature": np.geomspace(12_000, 3000, 2000)}
    ds = bq.integrate(bands, WAVELENGTHS[0], WAVELENGTHS[-1], grid)
    print(ds.batchquad.summary())

    blue, red = ds.sel(function="blue"), ds.sel(function="red")
    doubt = colour(blue.lower, red.upper) - colour(blue.upper, red.lower)
    print(f"\nEach model colour lies in an interval of at most {doubt.max():.1e} magnitudes.")
    true, observed = observe(200)
    found = np.interp(observed, colour(blue.estimate, red.estimate), ds.temperature)
    print(f"{len(true)} temperatures are recovered to {np.std(found / true):.2%} (rms).")
    return found, true


if __name__ == "__main__":
    main()
