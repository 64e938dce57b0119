import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import distmmcem as dm
from distmmcem import GaussianMixtureClassifier as Classifier
from tests import oracle
from tests.helpers import METHODS, OCEAN, draw, make_mixture
from tests.options.common import MCLUST, informative, partly

FLOWERS, SPECIES = load_iris(return_X_y=True)
TRUTH = make_mixture(4, 3, separation=2.5, seed=2)
X, COMPONENTS = draw(TRUTH, 1200)
NAMES = np.array(["=b", "a", "=b", "c"])[COMPONENTS]


@pytest.mark.filterwarnings("ignore::distmmcem.DegenerateFitWarning")
@parametrize_with_checks([Classifier(covariance_type=["EII", "VVV"], random_state=0)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", MCLUST["one_each"])
def test_one_gaussian_each_equals_mclust_da(name):
    model = Classifier(covariance_type=name).fit(FLOWERS, SPECIES)
    np.testing.assert_allclose(model.predict_proba(FLOWERS[::3]), MCLUST["one_each"][name]["posteriors"], atol=1e-6)


def test_a_mixture_each_equals_mclust_da():
    expected = MCLUST["mixture_each"]
    model = Classifier([1, 2], covariance_type=["EEE", "VVV"], tol=1e-12, random_state=0)
    model.fit(expected["x"], expected["class"])
    for mixture, theirs in zip(model.mixtures_, expected["models"].values(), strict=True):
        assert mixture.n_components == theirs["size"]
        assert mixture.log_likelihood_ == pytest.approx(theirs["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(model.predict_proba(expected["x"]), expected["posteriors"], atol=1e-4)


def test_eee_is_linear_discriminant_analysis():
    rows = slice(20, None)
    theirs = LinearDiscriminantAnalysis(solver="lsqr").fit(FLOWERS[rows], SPECIES[rows])
    ours = Classifier(covariance_type="EEE").fit(FLOWERS[rows], SPECIES[rows])
    np.testing.assert_allclose(ours.predict_proba(FLOWERS), theirs.predict_proba(FLOWERS), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_nearly_as_good_as_the_truth_on_incomplete_rows(method):
    new, components = draw(TRUTH, 5000, seed=1)
    names = np.array(["=b", "a", "=b", "c"])[components]
    joint = oracle.posteriors(new, TRUTH)
    best = np.mean(
        np.array(["=b", "a", "c"])[(joint[:, [0, 1, 3]] + joint[:, [2]] * [1, 0, 0]).argmax(axis=1)] == names
    )
    model = Classifier(range(1, 4), covariance_type="VVV", method=method, random_state=0).fit(X, NAMES)
    assert [mixture.n_components for mixture in model.mixtures_] == [2, 1, 1]
    assert model.score(new, names) > best - 0.01
    assert model.bic_ < Classifier(method=method, random_state=0).fit(X, NAMES).bic_


@pytest.mark.parametrize("equal", [False, True])
def test_both_forms_have_one_likelihood(equal):
    options = {"covariance_type": "VVV", "equal_weights": equal, "missingness": "mnarzj", "tol": 1e-12}
    rows, classes = informative(make_mixture(2, 3), [[0.1], [0.4]], 300)
    joint, separate = (Classifier(sizes, **options).fit(rows, classes) for sizes in (1, [1, 2]))
    assert len(separate.mixtures_) == 2
    assert separate.bic_ == pytest.approx(joint.bic_)
    np.testing.assert_allclose(separate.predict_proba(rows), joint.predict_proba(rows), atol=1e-5)


@pytest.mark.parametrize("sizes", [1, [1, 2]])
def test_lazy_data_and_the_file(sizes, small_blocks, tmp_path):
    options = {"covariance_type": ["EEE", "VVV"], "prior": True, "method": "mmcem1", "random_state": 0}
    weights, rows = np.arange(len(X)) % 3, da.from_array(X, 500)
    expected = Classifier(sizes, **options).fit(X, NAMES, weights)
    model = Classifier(sizes, **options).fit(rows, da.from_array(NAMES, 170), da.from_array(weights, 333))
    np.testing.assert_allclose(model.predict_proba(rows).compute(), expected.predict_proba(X), atol=1e-8)

    model.save(tmp_path / "classifier.json")
    loaded = dm.load(tmp_path / "classifier.json")
    assert loaded.get_params() == model.get_params()
    assert loaded.summary() == model.summary()
    assert "Classifier of 3 classes: =b" in str(loaded.summary())
    np.testing.assert_array_equal(loaded.predict(rows).compute(), expected.predict(X))


@pytest.mark.parametrize("mark", [-1, np.nan])
def test_unlabeled_rows_help(mark):
    few = partly(COMPONENTS, 0.02)
    y = np.where(few < 0, mark, 10 * few)
    options = {"covariance_type": "VVV", "prior": True, "random_state": 0}
    model = Classifier(unlabeled=mark, **options).fit(X, y)
    assert model.classes_.tolist() == [0, 10, 20, 30]
    alone = Classifier(**options).fit(X[few >= 0], y[few >= 0])
    assert model.score(X, 10 * COMPONENTS) > alone.score(X, 10 * COMPONENTS) + 0.01


def test_frames_grids_and_cross_validation():
    frame = pd.DataFrame(X, columns=list("uvw"))
    model = Classifier(covariance_type="VVV").fit(frame, pd.Series(NAMES, dtype="category"))
    np.testing.assert_array_equal(model.predict(frame[list("wuv")]), model.predict(frame))
    assert cross_val_score(model, frame, NAMES, cv=3).min() > 0.8
    ocean = dm.open_table(OCEAN, feature_dim="depth")
    labels = model.fit(ocean, NAMES[: ocean.shape[0]]).predict(ocean)
    assert labels.isnull()[:, :4, :5].all()
    assert labels[0, 8, 8].item() in NAMES


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"n_components": 2, "unlabeled": "c"}, NAMES, "unlabeled, which does not combine with a mixture for each"),
        ({}, np.where(COMPONENTS, COMPONENTS, np.nan), "unlabeled=numpy.nan"),
        ({}, [None, *NAMES[1:]], "missing value"),
        ({}, np.array([1, *NAMES[1:]], object), "mixes text and numbers"),
        ({}, np.arange(1200), "1,200 classes"),
        ({"n_components": 2}, ["lone", *NAMES[1:]], "In class 'lone'"),
        ({"n_components": 0}, NAMES, "n_components must be"),
    ],
)
def test_bad_targets_are_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        Classifier(covariance_type="EEE", **options).fit(X, y)
