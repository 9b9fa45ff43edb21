"""Charts of published tables, alone and behind a fit. The tables are made up."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from check_cases import cross_section, cross_section_model
from matplotlib.text import Text
from scipy.special import ndtri

import bayes_srgca as sg


def piece(ages, power=1.0, lift=0.0, **group):
    ages = np.asarray(ages, dtype=float)
    return pd.DataFrame(group | {"age": ages, "L": power, "M": 20 + lift + 4 * ages, "S": 0.1})


def lines(ax):
    return [line for line in ax.lines if line.get_marker() == "None"]


def test_a_table_is_drawn_by_group_with_the_measurements_given():
    rows = pd.concat([piece(range(11), sex=1), piece(range(11), lift=3, sex=2)])
    data = {"sex": [1, 2, 2], "age": [1, 2, 3], "size": [25, 30, 36]}
    figure = sg.read_lms(rows, "size").plot_quantiles(data=data, xlabel="Age (years)")
    for ax, lift, count in zip(figure.axes, (0, 3), (1, 2), strict=True):
        x, y = lines(ax)[-1].get_data()
        np.testing.assert_allclose(y, (20 + lift + 4 * x) * (1 + 0.1 * ndtri(0.97)))
        assert [text.get_text() for text in ax.texts] == ["3rd", "15th", "50th", "85th", "97th"]
        assert (len(ax.lines[0].get_xdata()), ax.get_xlabel()) == (count, "Age (years)")


def test_no_line_crosses_a_break():
    table = sg.read_lms([piece([0, 1, 2]), piece([2, 3, 4], lift=-1)], "size")
    (line,) = lines(table.plot_quantiles(probs=0.5).axes[0])
    np.testing.assert_allclose(line.get_ydata(), [20, 24, 28, np.nan, 27, 31, 35])


def test_no_line_crosses_the_break_of_a_daily_table_at_two_years():
    table = sg.read_lms([piece(range(731)), piece(range(731, 1827), lift=-9)], "size")
    figure = table.adapt(per=365.25).plot_quantiles({"age": [0, 1, 2, 3]}, probs=0.5)
    expected = [20, 20 + 4 * 365, np.nan, 11 + 4 * 731, 11 + 4 * 1096]
    np.testing.assert_allclose(lines(figure.axes[0])[0].get_ydata(), expected)


def test_a_centile_that_ceases_to_exist_is_labelled_where_it_leaves_and_spares_the_scale():
    ages = np.linspace(0, 10, 201)
    table = sg.read_lms(piece(ages, power=-0.5 * ages), "size")
    with pytest.warns(sg.DataWarning, match="do not exist"):
        (ax,) = table.plot_quantiles(probs=[0.1, 0.5, 0.999]).axes
    label = next(text for text in ax.texts if text.get_text() == "99.9th")
    assert label.xy[0] < 1 / (0.05 * ndtri(0.999))
    assert label.xy[1] <= ax.get_ylim()[1] < np.nanmax(lines(ax)[-1].get_ydata())


def test_a_reference_lies_behind_a_fit_over_the_ages_that_both_have():
    data = cross_section(1)
    fit, table = cross_section_model(data).fit(), sg.read_lms(piece(range(4, 15)), "size")
    (ax,) = fit.plot_quantiles(probs=0.5, reference=table).axes
    own, theirs = lines(ax)
    x, y = theirs.get_data()
    assert (x[0], x[-1]) == (4, data["age"].max())
    np.testing.assert_allclose(y, 20 + 4 * x)
    assert theirs.get_zorder() < own.get_zorder()
    assert {text.get_text() for text in ax.texts} == {"50th", "(50th)"}


def test_the_labels_of_a_reference_that_ends_just_short_keep_clear_of_the_fits():
    table = sg.read_lms(piece([1, 9.7], lift=-4), "size")
    figure = cross_section_model(cross_section(1)).fit().plot_quantiles(reference=table)
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in figure.axes[0].texts if text.get_visible()]
    assert len(boxes) == 10
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_a_group_beyond_the_reference_has_only_its_own_curves():
    data = cross_section(1).assign(arm=lambda rows: np.where(rows["age"] < 5, "young", "old"))
    new = {"arm": ["old", "old", "young", "young"], "age": [6, 9, 1, 4]}
    fit, table = sg.GrowthModel("size ~ age + arm", data).fit(), sg.read_lms(piece([5, 9]), "size")
    figure = fit.plot_quantiles(new, 0.5, reference=table)
    assert [len(ax.texts) for ax in figure.axes] == [2, 1]


@pytest.mark.parametrize(
    ("rows", "words"),
    [(piece([1, 5], sex=1), "sex"), (piece([1, 5]).rename(columns={"age": "Month"}), "Month")],
)
def test_a_reference_in_other_terms_is_refused(rows, words):
    with pytest.raises(sg.InputError, match=words):
        cross_section_model(cross_section(1)).fit().plot_quantiles(
            reference=sg.read_lms(rows, "size")
        )
