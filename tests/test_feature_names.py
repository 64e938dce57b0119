"""`feature_names_in_` and `n_features_in_` describe all that `fit` was given, as scikit-learn's do."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer

import distmmcem as dm
from tests.helpers import make_data

pytestmark = [pytest.mark.filterwarnings("ignore::distmmcem.DataWarning"), pytest.mark.usefixtures("brief_searches")]

FRAME = pd.DataFrame(make_data(80, 2)[0], columns=["a", "b"])
FRAME.insert(0, "id", [f"r{k}" for k in range(80)])
FRAME["kind"] = ["u", "v"] * 40
OPTIONS = {"categorical": "auto", "random_state": 0}


@pytest.mark.parametrize("names", [list(FRAME), [9, 5, 7, 0]])
@pytest.mark.parametrize("size", [1, "auto"])
def test_the_imputer_in_a_column_transformer(names, size):
    frame, imputer = FRAME.set_axis(names, axis=1), dm.GaussianMixtureImputer(size, add_indicator=True, **OPTIONS)
    steps = make_column_transformer((imputer, slice(None)), verbose_feature_names_out=False)
    found = steps.set_output(transform="pandas").fit_transform(frame)
    shown = names[1:] if names[0] == "id" else ["x1", "x2", "x3"]
    assert list(found) == [*shown, *(f"missingindicator_{name}" for name in shown[:2])]
    own = pickle.loads(pickle.dumps(steps.transformers_[0][1]))
    assert (own.n_features_in_, list(getattr(own, "feature_names_in_", []))) == (4, names * (names[0] == "id"))
    pd.testing.assert_frame_equal(own.transform(frame.iloc[:, 1:]), found)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda x: pl.from_pandas(x).lazy(), dd.from_pandas])
def test_mixtures_and_classifiers(kind):
    frame = kind(FRAME) if kind is not dd.from_pandas else kind(FRAME, npartitions=2)
    mixture = dm.GaussianMixture(**OPTIONS).fit(frame)
    mixture.bootstrap(frame, 2)
    classifier = dm.GaussianMixtureClassifier(covariance_type="EII", **OPTIONS).fit(frame, np.arange(80) // 40)
    for each in (mixture, classifier, pickle.loads(pickle.dumps(mixture))):
        assert (each.n_features_in_, list(each.feature_names_in_)) == (4, list(FRAME))
        assert len(each.predict(FRAME.drop(columns="id"))) == 80
    assert not hasattr(mixture.fit(FRAME[["a", "b"]].to_numpy()), "feature_names_in_")
