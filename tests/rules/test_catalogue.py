import numpy as np
import pytest
from matplotlib.figure import Figure

from batchquad.datasets.catalogue import catalogue, plot_peano_kernel
from batchquad.rules import gauss_lobatto, rule, same_kind


def test_catalogue_lists_rules_and_pairs():
    table = catalogue(n=16)
    assert table["type"].value_counts().to_dict() == {"rule": 24, "pair": 30}
    row = table.loc["3.1.2"]
    assert row[["kind", "order", "nodes"]].tolist() == ["negative", 4, 21]
    assert row.error_constant * 16**4 == pytest.approx(-7 / 5760 * (1 - 55 / 63 / 16))
    assert table.loc["3.2.1/3.2.3", ["nodes", "c"]].tolist() == [3 * 16 + 8, 1 / 3]
    assert table.loc["3.2.1/3.1.2", ["fine", "coarse", "c"]].tolist() == ["3.2.1", "3.1.2", 4.16]
    high = table.query("type == 'pair' and order > 4")
    assert len(high.groupby(["order", "kind"])) == 4


def test_catalogue_leaves_out_what_is_not_definite():
    names = catalogue(n=1).index
    assert "3.3.2/3.3.1" in names
    assert not {"3.1.1", "3.2.1/3.1.1", "3.3.3/3.3.2"} & set(names)


@pytest.mark.parametrize("drawn", [rule("3.1.2", 10), gauss_lobatto(8).positive], ids=str)
def test_plot_shows_the_kernel_and_the_nodes(drawn):
    ax = Figure().subplots()
    assert plot_peano_kernel(drawn, ax) is ax
    t, kernel = ax.lines[0].get_data()
    assert np.trapezoid(kernel, t) / drawn.error_constant == pytest.approx(1, rel=1e-6)
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), drawn.nodes)


def test_plot_of_a_large_rule_shows_its_left_end():
    import matplotlib.pyplot as plt

    ax = plot_peano_kernel(rule("3.3.1", 10**5))
    plt.close(ax.figure)
    assert ax.lines[0].get_xdata()[-1] == 20 / 10**5


def test_plot_wants_one_rule():
    with pytest.raises(TypeError, match=r"pair\.rules\[0\]"):
        plot_peano_kernel(same_kind(n=8))
