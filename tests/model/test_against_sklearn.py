import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from distmmcem.model.parameters import Parameters
from tests.helpers import assert_same_parameters, fit, make_data, start_at

EYE = np.eye(4)
PRECISIONS = {"full": np.stack([EYE] * 3), "tied": EYE, "diag": np.ones((3, 4)), "spherical": np.ones(3)}
AS_MATRICES = {
    "full": lambda c: c,
    "tied": lambda c: np.stack([c] * 3),
    "diag": lambda c: c[:, :, None] * EYE,
    "spherical": lambda c: c[:, None, None] * EYE,
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", ["exact", "mmcem2"])
@pytest.mark.parametrize("n_iter", [1, 6])
@pytest.mark.parametrize("name", PRECISIONS)
def test_complete_data_gives_scikit_learns_fit(name, n_iter, method):
    X, truth = make_data(missing=0, separation=1)
    start = Parameters(truth.weights, truth.means + 0.5, np.stack([EYE] * 3))
    theirs = GaussianMixture(
        3,
        covariance_type=name,
        weights_init=start.weights,
        means_init=start.means,
        precisions_init=PRECISIONS[name],
        reg_covar=0,
        tol=0,
        max_iter=n_iter,
    ).fit(X)
    ours = fit(X, **start_at(start), covariance_type=name, method=method, tol=0, max_iter=n_iter)

    expected = Parameters(theirs.weights_, theirs.means_, AS_MATRICES[name](theirs.covariances_))
    assert_same_parameters(ours, expected, 1e-10)
    for output in ("predict", "predict_proba", "score_samples", "score", "bic", "aic"):
        np.testing.assert_allclose(getattr(ours, output)(X), getattr(theirs, output)(X), 1e-10, 1e-12)
