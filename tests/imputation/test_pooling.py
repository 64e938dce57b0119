import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats

import distmmcem as dm

ESTIMATES, VARIANCES = [1.0, 1.3, 0.8, 1.15], [0.04, 0.05, 0.045, 0.038]


@pytest.mark.parametrize(
    ("df", "expected"),
    [
        (20, [1.062500000, 0.100281250, 4.259220929, 0.687537593]),
        (None, [1.0625000000, 0.1002812500, 9.2754492025, 0.6389812184]),
    ],
)
def test_it_is_that_of_mice(df, expected):
    """From `pool.scalar` of mice 3.15.0: qbar, t, df and fmi."""
    (found,) = dm.pool(zip(ESTIMATES, VARIANCES, strict=True), df=df).itertuples()
    assert [found.estimate, found.standard_error**2, found.df, found.fraction_missing] == pytest.approx(expected)
    assert [found.low, found.high] == pytest.approx(
        stats.t.interval(0.95, found.df, found.estimate, found.standard_error)
    )
    assert found.p_value == pytest.approx(2 * stats.t.sf(found.estimate / found.standard_error, found.df))


def test_results_of_every_form_give_one_answer():
    generator = np.random.default_rng(0)
    tables = [pd.DataFrame({"x": generator.normal(size=50), "y": generator.integers(3, size=50)}) for _ in range(3)]
    fits = [smf.ols("y ~ x", table).fit() for table in tables]
    expected = dm.pool(fits)
    assert list(expected.index) == ["Intercept", "x"]
    for pairs in (
        [(each.params, each.bse[::-1] ** 2) for each in fits],
        [(each.params[:: (-1) ** k], each.cov_params()) for k, each in enumerate(fits)],
        [(each.params.to_numpy(), each.cov_params().to_numpy()) for each in fits],
    ):
        np.testing.assert_allclose(dm.pool(pairs, df=48), expected)
    fits = [smf.mnlogit("y ~ x", table).fit(disp=False) for table in tables]
    assert dm.pool(fits).loc[("x", 1), "estimate"] == pytest.approx(np.mean([each.params.loc["x", 1] for each in fits]))


def test_copies_that_agree_lose_nothing():
    (found,) = dm.pool([(2.0, 0.25)] * 3).itertuples()
    assert (found.standard_error, found.df, found.fraction_missing) == (0.5, np.inf, 0)
    assert found.high == pytest.approx(2 + 0.5 * 1.959964)


def test_what_cannot_be_pooled_is_refused():
    named = [(pd.Series({name: 1.0}), [1.0]) for name in "ab"]
    for results, message in [([(1, 1)], "at least 2"), (named, "other parameters"), ([(1, -1)] * 2, "not negative")]:
        with pytest.raises(ValueError, match=message):
            dm.pool(results)
    with pytest.raises(TypeError, match="not DataFrame"):
        dm.pool([pd.DataFrame({"a": [1, 2]})] * 2)


def test_the_picture_has_the_observed_and_the_drawn_shares():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"x": generator.normal(size=300), "whole": 1.0 * generator.integers(9, size=300)})
    table["kind"] = np.where(table["x"] + generator.normal(0, 0.3, 300) > 0, "$high$", "low")
    table.loc[:59, "x"], table.loc[(table["x"] > 0) & (table.index % 2 == 0), "kind"] = np.nan, None
    imputer = dm.GaussianMixtureImputer("auto", categorical="auto", effort="quick", random_state=0).fit(table)
    numbers, levels = dm.plot_imputations(imputer, table, n_imputations=3, figure=Figure(layout="constrained"))
    assert numbers.get_title() == "x (20% missing)"
    assert [each.get_data().values.sum() for each in numbers.patches] == pytest.approx([1] * 4)
    assert levels.patches[0].get_height() == pytest.approx((table["kind"].dropna() == "$high$").mean())
    assert all(each.get_segments()[0][0, 1] > 0.7 for each in levels.collections)
    assert len(dm.plot_imputations(imputer, table, columns=["whole"], figure=Figure(layout="constrained"))) == 1
    with pytest.raises(ValueError, match="No hole"):
        dm.plot_imputations(imputer, table.dropna())


def test_clustered_errors_keep_their_few_degrees_of_freedom():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["x", "y"])
    found = smf.ols("y ~ x", table).fit(cov_type="cluster", cov_kwds={"groups": np.arange(100) // 20}, use_t=True)
    assert dm.pool([found] * 5)["df"].max() <= 4
