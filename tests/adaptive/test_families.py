"""Families from real codes are proven as written, alone and in batches."""

import jax.numpy as jnp
import numpy as np
import pytest

import batchquad as bq
from tests.families import ACCURACY, FAMILIES
from tests.outcomes import assert_holds, assert_proven, assert_solved, part

every_family = pytest.mark.parametrize("name", FAMILIES)


def assert_known(family, r):
    values = [value for _, value in family.known][: len(r.status)]
    check = assert_proven if family.proven else assert_solved
    check(part(r, slice(len(values))), values, family.rtol, ACCURACY)


def assert_nearly_all_solved(family, r):
    solved = (r.status == bq.Status.OK) & (r.error <= family.rtol * abs(r.estimate))
    assert np.mean(solved & ((r.guarantee == bq.Guarantee.PROVEN) | (not family.proven))) >= 0.99


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax.numpy"])
@every_family
def test_one_member(name, xp, rng):
    family = FAMILIES[name]
    assert_known(family, family.enclose(xp, family.draw(rng, 1)))


@every_family
@pytest.mark.slow
@pytest.mark.parametrize("size", [100, 3000])
def test_a_batch_agrees_with_a_few_of_its_members(name, size, rng):
    family = FAMILIES[name]
    size = min(size, 300) if name.startswith("Heston") else size  # Its members cost the most.
    args = family.draw(rng, size)
    written = (np, jnp) if size == 100 else (jnp, np)
    r = family.enclose(written[0], args)
    assert_known(family, r)
    assert_nearly_all_solved(family, r)
    # The members at the edges of each range are where a shared proof is most stretched.
    few = np.concatenate([np.argmin(args, axis=1), np.argmax(args, axis=1), [size - 1]])
    alone = family.enclose(written[1], tuple(x[few] for x in args), rtol=1e-3 * family.rtol)
    assert_holds(part(r, few), alone.estimate, alone.error / abs(alone.estimate))
