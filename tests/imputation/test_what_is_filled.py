"""Which cells are filled, whether their values make sense, and the notes where they may not."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.impute import SimpleImputer

import distmmcem as dm
from distmmcem.imputation import tuning_sample
from distmmcem.imputation.predictors import Predictor
from distmmcem.imputation.views import View
from distmmcem.model.domain import Domain
from distmmcem.model.marks import NO_MARKS
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scale, Scales
from tests.helpers import make_data, make_mixture

X = pd.DataFrame(make_data(200, 3, 2)[0], columns=list("abc"))


def auto(**options):
    return dm.GaussianMixtureImputer("auto", effort="quick", random_state=0, **options)


def holed(table, share=0.2):
    return table.mask(np.random.default_rng(1).random(table.shape) < share)


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.fixture(scope="module", params=["auto", 2])
def imputer(request):
    return dm.GaussianMixtureImputer(request.param, effort="quick", random_state=0).fit(X)


def test_where_chooses_columns_or_cells(imputer, generator, small_blocks):
    filled, drawn = imputer.impute(X), imputer.sample_imputations(X, 2)[1]
    for columns in ("b", ["b"], [1], X.columns[1:2]):
        pd.testing.assert_frame_equal(imputer.impute(X, where=columns), X.assign(b=filled["b"]))
    mask = pd.DataFrame(generator.random(X.shape) < 0.5, columns=X.columns)
    pd.testing.assert_frame_equal(imputer.impute(X, where=mask.iloc[:, ::-1]), X.mask(mask, filled))
    pd.testing.assert_frame_equal(imputer.sample_imputations(X, 2, where=mask)[1], X.mask(mask, drawn))
    turned = imputer.impute(X.iloc[:, ::-1], where=mask.to_numpy()[:, ::-1])
    pd.testing.assert_frame_equal(turned[list(X)], X.mask(mask, filled))
    lazy = imputer.impute(da.from_array(X.to_numpy("f4"), 70), where=da.from_array(mask.to_numpy(), 90))
    assert lazy.dtype == lazy.compute().dtype == np.float32
    np.testing.assert_allclose(lazy, X.mask(mask, filled), atol=1e-4)
    named = imputer.impute(xr.Dataset(X), where=xr.Dataset(mask))
    np.testing.assert_allclose(named.to_dataframe(), X.mask(mask, filled))


def test_a_wrong_where_is_refused(imputer):
    for where, message in [("d", "'d'"), (np.ones((5, 3), bool), "shape"), (X.isna()[::-1], "rows of where differ")]:
        with pytest.raises(ValueError, match=message):
            imputer.impute(X, where=where)


def test_cells_past_a_limit_stay_as_they_came_or_are_refused():
    imputer = dm.GaussianMixtureImputer(method="exact", censored={"a": (X["a"].median(), None)}).fit(X)
    pd.testing.assert_series_equal(imputer.impute(X, where="b")["a"], X["a"])
    with pytest.raises(ValueError, match="would pass for exact"):
        imputer.impute(X.assign(c=["<0.5", *["1"] * 199]), where="b")


@pytest.mark.parametrize("size", ["auto", 1])
@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.filterwarnings("ignore:.*never observed", "ignore:Skipping features")
def test_indicators_and_empty_columns_are_as_in_scikit_learn(size, keep, tmp_path):
    table, options = X.assign(empty=np.nan, b=X["b"].fillna(0)), {"add_indicator": True, "keep_empty_features": keep}
    imputer, theirs = auto(**options).set_params(n_components=size).fit(table), SimpleImputer(**options).fit(table)
    assert list(imputer.get_feature_names_out()) == list(theirs.get_feature_names_out())
    found = imputer.transform(table)
    np.testing.assert_array_equal(found[:, 3:], theirs.transform(table)[:, 3:])
    np.testing.assert_array_equal(imputer.transform(da.from_array(table.to_numpy(), 70)), found)
    if size == "auto":
        imputer.save(tmp_path / "imputer.json")
        np.testing.assert_array_equal(dm.load(tmp_path / "imputer.json").transform(table), found)


def test_indicators_beside_categories():
    table = X.assign(kind=["u", "v", None, "v"] * 50)
    imputer = dm.GaussianMixtureImputer(method="exact", categorical="auto", add_indicator=True).fit(table)
    frame = imputer.set_output(transform="pandas").transform(table)
    assert set(frame["kind"]) == {"u", "v"}
    np.testing.assert_array_equal(frame["missingindicator_kind"], table["kind"].isna())
    np.testing.assert_array_equal(imputer.set_output(transform="default").transform(table), frame)


def test_records_drawn_one_by_one_share_no_noise(imputer, generator):
    rows = np.column_stack(
        [np.full(60, np.nan), np.tile(X.dropna().iloc[0, 1:], (60, 1)) + generator.normal(0, 0.01, (60, 2))]
    )
    alone = [imputer.sample_imputations(row[None], 1)[0, 0, 0] for row in rows]
    assert np.std(alone) > 0.6 * imputer.sample_imputations(rows, 1)[0, :, 0].std()


def test_sums_stay_exact_on_their_steps_and_within_their_ranges(generator, tmp_path):
    whole = pd.DataFrame(generator.integers(1, 6, (600, 4)).astype(float), columns=list("abcd"))
    whole = whole.assign(part=whole["a"] + whole["b"], total=whole.sum(axis=1), mean=whole[["c", "d"]].mean(axis=1))
    auto().fit(table := holed(whole, 0.3)).save(tmp_path / "imputer.json")
    imputer = dm.load(tmp_path / "imputer.json")
    assert "exact linear relation" in imputer.notes_[-1]
    copies = pd.concat(imputer.sample_imputations(table, 3))
    assert (copies[list("abcd")].isin(range(1, 6))).all(axis=None)
    for filled in (copies, imputer.impute(table)):
        gaps = filled.eval("abs(a + b - part) + abs(part + c + d - total) + abs((c + d) / 2 - mean)")
        assert gaps.max() < 1e-9


@pytest.mark.filterwarnings("ignore:.*gross outliers")
def test_a_few_huge_counts_do_not_choose_the_scale(generator):
    total = np.exp(generator.normal(6, 2.5, 1000)).round() + 2
    total[:4] = 5e8, 1.6e8, 3e8, 6e6
    whole = pd.DataFrame({"total": total, "part": (total * generator.beta(2, 2, 1000)).round()})
    table = whole.assign(part=whole["part"].mask(holes := (generator.random(1000) < 0.3) & (total < 1000)))
    errors = np.log1p(auto().fit(table).impute(table)["part"]) - np.log1p(whole["part"])
    assert errors[holes].abs().median() < np.log(2)


def doubtful(kind, generator):
    table = pd.DataFrame(generator.normal(20, 4, (600, 2)).round(1), columns=["x", "y"])
    group = generator.choice(["no", "yes", "once"], 600)
    return {
        "skipped": lambda: table.assign(smokes=group, y=table["y"].mask(group == "no")),
        "code": lambda: table.mask(generator.random(table.shape) < 0.04, -200),
        "series": lambda: holed(table.assign(y=np.sin(np.arange(600) / 20) + generator.normal(0, 0.03, 600))),
        "person": lambda: holed(table.assign(y=table["y"][:150].repeat(4).to_numpy()), 0.1),
        "box": lambda: table.assign(bus=np.where(group == "yes", 1, np.nan)),
        "apart": lambda: table.assign(x=table["x"][::2], y=table["y"][1::2], z=generator.normal(size=600)),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("skipped", "'y' where 'smokes' is 'no'.*where="),
        ("code", "holds -200.*missing_values=-200"),
        ("series", "'y' changes smoothly.*Interpolate"),
        ("person", "'y' nearly always has the value of a neighbouring row"),
        ("box", "'bus' has one value and many holes"),
        ("apart", r"never observed together: \('x', 'y'\)"),
    ],
)
def test_doubtful_filling_is_noted(kind, message, generator):
    with pytest.warns(dm.DataWarning, match=message):
        auto(categorical="auto").fit(doubtful(kind, generator))


def test_a_sorted_table_gets_no_note(generator):
    table = pd.DataFrame({"x": generator.normal(size=300), "kind": np.repeat(list("uvw"), 100)})
    assert not auto(categorical="auto").fit(holed(table, 0.1)).notes_


def test_experts_guess_as_one_mixture_of_all_their_components(generator):
    truth = make_mixture(6, 3)
    halves = [truth.reordered(np.arange(first, first + 3)) for first in (0, 3)]
    halves = [Parameters(each.weights[:3] / each.weights[:3].sum(), each.means, each.covariances) for each in halves]
    weights, wide = truth.weights.reshape(2, 3).sum(axis=1), np.stack([1e3 * np.eye(3)] * 2)
    view, domain = View(Scales.of([Scale()] * 3), {}), Domain.unknown(3)
    seen = view.of(holed(pd.DataFrame(generator.normal(size=(50, 3)))).dropna(how="all").to_numpy(), NO_MARKS)
    gated = Predictor(view, Parameters(weights, np.zeros((2, 3)), wide), experts=tuple(halves)).guess(seen, domain)
    expected = dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances)
    np.testing.assert_allclose(gated.log_density, expected.score_samples(seen.cells))
    np.testing.assert_allclose(np.where(np.isnan(seen.cells), gated.numbers, seen.cells), expected.impute(seen.cells))


def test_a_long_table_with_fine_detail_gets_experts(generator, monkeypatch, tmp_path):
    monkeypatch.setattr(tuning_sample, "_SAMPLE_ROWS", (1000, 1000))
    x = generator.uniform(0, 1, (12_000, 2))
    whole = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": np.sin(12 * x[:, 0]) * np.sin(12 * x[:, 1])})
    whole["sign"] = whole["y"] > 0
    table = whole.assign(**holed(whole[["y", "sign"]].astype(float), 0.3))
    imputer = dm.GaussianMixtureImputer("auto", categorical=["sign"], effort="quick", random_state=0).fit(table)
    imputer.save(tmp_path / "imputer.json")
    assert '"experts"' in (tmp_path / "imputer.json").read_text()
    filled, both = dm.load(tmp_path / "imputer.json").impute(table), table[["y", "sign"]].isna().all(axis=1)
    pd.testing.assert_frame_equal(filled, imputer.impute(table))
    assert (filled["y"] - whole["y"])[both].std() < 0.2 * whole["y"].std()
    assert (filled["sign"] == whole["sign"])[both].mean() > 0.9
