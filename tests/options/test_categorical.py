"""Categorical columns, against a literal likelihood and EM step."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm

ANSWERS = {"q": ["no", "yes"], "colour": ["blue", "green", "red"], "town": [f"t{k:02}" for k in range(12)]}


def survey(n_rows=600, seed=0, numeric=True, n_classes=3):
    generator = np.random.default_rng(seed)
    classes, columns = generator.integers(n_classes, size=n_rows), {}
    for name, levels in [*((f"q{k}", ANSWERS["q"]) for k in range(8)), *list(ANSWERS.items())[1:]]:
        chances = generator.dirichlet(np.full(len(levels), 0.4), n_classes)
        columns[name] = np.array(levels)[(chances.cumsum(1)[classes, :-1] < generator.random((n_rows, 1))).sum(axis=1)]
    frame = pd.DataFrame(columns)
    if numeric:
        frame.insert(1, "x", generator.normal(classes, 1))
        frame["y"] = frame["x"] / 2 + generator.normal(classes % 2, 1)
    return frame.mask(generator.random(frame.shape) < 0.15), classes


def log_joint(model, frame):
    numbers = frame.drop(columns=list(model.category_probabilities_)).to_numpy(float)
    total = np.tile(np.log(model.weights_), (len(frame), 1))
    for i, row in enumerate(numbers):
        for g in range(len(model.weights_) * (seen := ~np.isnan(row)).any()):
            normal = stats.multivariate_normal(model.means_[g, seen], model.covariances_[g][np.ix_(seen, seen)])
            total[i, g] += normal.logpdf(row[seen])
    for name, table in model.category_probabilities_.items():
        total += np.log(table.T.reindex(frame[name]).fillna(1).to_numpy())
    return total


@pytest.fixture(scope="module", params=[True, False], ids=["mixed", "latent classes"])
def fitted(request):
    frame, classes = survey(numeric=request.param)
    frame.iloc[0] = np.nan
    return (
        dm.GaussianMixture(3, categorical="auto", method="exact", tol=1e-11, random_state=0).fit(frame),
        frame,
        classes,
    )


def test_the_likelihood_is_the_literal_one_and_at_a_maximum(fitted):
    model, frame, classes = fitted
    joint = log_joint(model, frame)
    posteriors = special.softmax(joint, axis=1)
    np.testing.assert_allclose(model.score_samples(frame), special.logsumexp(joint, axis=1), atol=1e-8)
    assert model.log_likelihood_ == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=1e-6)
    for name, table in model.category_probabilities_.items():
        counts = pd.DataFrame(posteriors).groupby(frame[name]).sum().T
        np.testing.assert_allclose(table, counts.div(counts.sum(axis=1), axis=0), atol=1e-4)
        assert list(table.columns) == sorted(frame[name].dropna().unique())
    n_levels = sum(table.shape[1] - 1 for table in model.category_probabilities_.values())
    assert model.n_parameters_ == 2 + 3 * (n_levels + 5 * ("x" in frame))
    assert model.bic_ == pytest.approx(-2 * model.log_likelihood_ + model.n_parameters_ * np.log(len(frame) - 1))
    assert adjusted_rand_score(classes, model.predict(frame)) > 0.8
    assert model.n_features_in_ == frame.shape[1]


@pytest.mark.parametrize("numeric", [True, False])
def test_selection_finds_the_classes(numeric):
    found = dm.select_model(survey(numeric=numeric)[0], range(1, 6), categorical="auto", random_state=0)
    assert found.best.n_components == 3
    assert len(found.table) == (70 if numeric else 5)


@pytest.mark.filterwarnings("ignore:This model takes column")
def test_imputation_gives_the_likeliest_level_or_a_draw_in_the_columns_own_type(fitted):
    model, frame, _ = fitted
    typed = frame.astype({"colour": "category"})
    filled, posteriors, holes = model.impute(typed), model.predict_proba(frame), frame["colour"].isna()
    chances = posteriors[holes] @ model.category_probabilities_["colour"]
    assert filled.dtypes.equals(typed.dtypes)
    assert not filled.isna().any(axis=None)
    assert filled["colour"][holes].tolist() == chances.idxmax(axis=1).tolist()
    pd.testing.assert_frame_equal(filled.mask(frame.isna()), typed)
    drawn = pd.concat([copy["colour"][holes] for copy in model.sample_imputations(typed, 40)])
    np.testing.assert_allclose(drawn.value_counts(normalize=True)[chances.columns], chances.mean(), atol=0.025)


@pytest.mark.filterwarnings("ignore:This model takes column")
def test_the_drawn_cells_of_a_row_come_from_one_component():
    frame = pd.DataFrame({"a": ["u", "v"] * 100, "b": [True, False] * 100, "x": np.tile([0.0, 50.0], 100)})
    frame["x"] += np.random.default_rng(0).normal(size=200)
    model = dm.GaussianMixture(2, categorical="auto", random_state=0).fit(frame)
    for rows in (model.sample_imputations(frame.mask(frame == frame), 1)[0], model.sample(200)[0]):
        agree = ((rows["a"] == "u") == rows["b"]) & (rows["b"] == (rows["x"] < 25))
        assert agree.mean() > 0.95
        assert 0.35 < rows["b"].mean() < 0.65


def test_an_unseen_level_counts_as_missing_and_no_level_rules_a_component_out(fitted):
    model, frame, _ = fitted
    rows = frame.iloc[1:40].assign(colour="mauve")
    with pytest.warns(dm.DataWarning, match="mauve"):
        posteriors, filled = model.predict_proba(rows), model.impute(rows)
    np.testing.assert_allclose(posteriors, model.predict_proba(rows.assign(colour=None)))
    assert (filled["colour"] == "mauve").all()
    table = model.category_probabilities_["town"]
    assert table.min(axis=None) < 1e-6
    towns = frame.iloc[[0] * 12].assign(town=table.columns)
    assert model.predict_proba(towns).min() > 1e-3


def test_auto_leaves_out_identifiers_and_says_so():
    frame, _ = survey(300)
    plain = dm.GaussianMixture(2, categorical="auto", random_state=0).fit(frame)
    with pytest.warns(dm.DataWarning, match="left out 'id'"):
        model = dm.GaussianMixture(2, categorical="auto", random_state=0).fit(
            frame.assign(id=frame.index.map("p{}".format))
        )
    assert model.log_likelihood_ == plain.log_likelihood_
    with pytest.raises(ValueError, match="categorical="):
        dm.GaussianMixture(2).fit(frame)


def test_auto_leaves_nothing_out_of_an_array_whose_columns_could_not_be_found_again():
    frame, _ = survey(300)
    rows = frame.assign(id=frame.index.map("p{}".format)).to_numpy()
    model = dm.GaussianMixture(2, categorical="auto", random_state=0)
    with pytest.raises(ValueError, match=r"leave out column '12' \(identifiers\).*pass a DataFrame"):
        model.fit(rows)
    with pytest.warns(dm.DataWarning, match="identifiers"):
        labels = model.fit(pd.DataFrame(rows)).predict(pd.DataFrame(rows))
    np.testing.assert_array_equal(labels, model.fit(rows[:, :-1]).predict(rows[:, :-1]))


def test_what_is_stored_opens_again(fitted, tmp_path):
    model, frame, classes = fitted
    options, path = {"categorical": "auto", "random_state": 0}, tmp_path / "saved.json"
    classifier = dm.GaussianMixtureClassifier(covariance_type="VVI", **options).fit(frame, classes)
    for each in (model, model.merge(frame), classifier):
        each.save(path)
        np.testing.assert_array_equal(dm.load(path).predict_proba(frame), each.predict_proba(frame))
    (imputer := dm.GaussianMixtureImputer("auto", **options).fit(frame[:150])).save(path)
    pd.testing.assert_frame_equal(dm.load(path).impute(frame[:150]), imputer.impute(frame[:150]))
    saving = dm.GaussianMixture(3, checkpoint=tmp_path / "state.json", **options)
    assert saving.fit(frame).log_likelihood_ == saving.fit(frame).log_likelihood_


def test_a_note_says_when_the_columns_cannot_determine_the_classes():
    frame = survey()[0][["q0", "q1", "q2"]]
    dm.GaussianMixture(2, categorical="auto", random_state=0).fit(frame)
    with pytest.warns(dm.DataWarning, match="only 8 different rows, which cannot determine 11"):
        dm.GaussianMixture(3, categorical="auto", random_state=0).fit(frame)


def test_numbers_can_be_levels():
    frame, _ = survey(300)
    names = list(frame.select_dtypes(exclude="number"))
    codes = frame.assign(
        **{name: 10.0 * frame[name].astype("category").cat.codes.replace(-1, np.nan) for name in names}
    )
    by_name = dm.GaussianMixture(2, categorical="auto", random_state=0).fit(frame)
    by_place = dm.GaussianMixture(2, categorical=list(map(frame.columns.get_loc, names)), random_state=0)
    assert by_place.fit(codes.to_numpy()).log_likelihood_ == pytest.approx(by_name.log_likelihood_)
    assert set(by_place.impute(codes.to_numpy())[:, frame.columns.get_loc("colour")]) == {0, 10, 20}


def test_the_profile_has_the_levels_shares(fitted):
    model, frame, _ = fitted
    profile = model.profile(frame).set_index(["column", "cluster"])
    np.testing.assert_allclose(
        profile.loc["colour = red", "mean"], model.category_probabilities_["colour"]["red"], atol=0.005
    )
    assert "q0 = yes" in profile.index
    assert "q0 = no" not in profile.index
    assert "probability of colour = red" in repr(model.summary())


def test_a_large_table_is_anchored_and_refined():
    frame, classes = survey(250_000, numeric=False, n_classes=4)
    model = dm.GaussianMixture(4, categorical="auto", random_state=0).fit(frame)
    known = dm.GaussianMixture(4, categorical="auto", random_state=0).fit(frame, labels=classes)
    plain = dm.GaussianMixture(4, categorical="auto", method="exact", n_warmup=0, tol=1e-10, random_state=0).fit(frame)
    assert model.score(frame) >= known.score(frame)
    assert model.log_likelihood_ > plain.log_likelihood_ - 1
