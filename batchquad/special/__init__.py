"""Special functions under SciPy's names, for jit, vmap and grad, that can be proven.

On JAX arrays they are computed in JAX alone. On anything else they are `scipy.special`'s.
"""

from batchquad.special.bessel import i0, i0e, i1, i1e, j0, j1, k0, k0e, k1, k1e, y0, y1
from batchquad.special.bessel_orders import iv, ive, jv, kv, kve, spherical_jn, yv
from batchquad.special.dispatch import borrowed
from batchquad.special.integrals import (
    dawsn,
    ellipe,
    ellipk,
    ellipkm1,
    erfcx,
    erfinv,
    exp1,
    expi,
    expn,
    log_ndtr,
    ndtri,
    sici,
)

betainc = borrowed("betainc")
betaln = borrowed("betaln")
digamma = borrowed("digamma")
gamma = borrowed("gamma")
gammainc = borrowed("gammainc")
gammaincc = borrowed("gammaincc")
gammaln = borrowed("gammaln")
logsumexp = borrowed("logsumexp")
ndtr = borrowed("ndtr")
polygamma = borrowed("polygamma")
xlogy = borrowed("xlogy")

__all__ = [
    "betainc",
    "betaln",
    "dawsn",
    "digamma",
    "ellipe",
    "ellipk",
    "ellipkm1",
    "erfcx",
    "erfinv",
    "exp1",
    "expi",
    "expn",
    "gamma",
    "gammainc",
    "gammaincc",
    "gammaln",
    "i0",
    "i0e",
    "i1",
    "i1e",
    "iv",
    "ive",
    "j0",
    "j1",
    "jv",
    "k0",
    "k0e",
    "k1",
    "k1e",
    "kv",
    "kve",
    "log_ndtr",
    "logsumexp",
    "ndtr",
    "ndtri",
    "polygamma",
    "sici",
    "spherical_jn",
    "xlogy",
    "y0",
    "y1",
    "yv",
]
