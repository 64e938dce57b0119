"""Made-up data, and ways to compare fits."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from click.testing import CliRunner
from distributed import Client, LocalCluster
from sklearn.exceptions import ConvergenceWarning

import distmmcem as dm
from distmmcem.cli import main
from distmmcem.interface.attributes import fit_of
from distmmcem.model.parameters import Parameters

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
MODELS = ["EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]
METHODS = ["exact", "mmcem1", "mmcem2"]


def make_mixture(n_components=3, n_columns=4, separation=2.0, seed=0, diagonal=False):
    generator = np.random.default_rng(seed)
    roots = generator.normal(size=(n_components, n_columns, n_columns))
    covariances = (roots @ roots.mT / n_columns + 0.3 * np.eye(n_columns)) * (np.eye(n_columns) if diagonal else 1)
    weights = generator.uniform(1, 2, n_components)
    means = separation * generator.normal(size=(n_components, n_columns))
    return Parameters(weights / weights.sum(), means[np.argsort(means[:, 0])], covariances)


def draw(truth, n_rows, missing=0.2, seed=0):
    """Incomplete rows and their true components."""
    generator = np.random.default_rng([seed, 1])
    labels = generator.choice(len(truth.weights), n_rows, p=truth.weights)
    noise = generator.normal(size=(n_rows, truth.means.shape[1]))
    X = truth.means[labels]
    for g, factor in enumerate(np.linalg.cholesky(truth.covariances)):
        X[labels == g] += noise[labels == g] @ factor.T
    X[generator.random(X.shape) < missing] = np.nan
    return X, labels


def make_data(n_rows=400, n_columns=4, n_components=3, missing=0.2, separation=2.0, seed=0):
    truth = make_mixture(n_components, n_columns, separation, seed)
    return draw(truth, n_rows, missing, seed)[0], truth


def start_at(parameters):
    return {
        "n_components": len(parameters.weights),
        "weights_init": parameters.weights,
        "means_init": parameters.means,
        "covariances_init": parameters.covariances,
    }


def fit(X, n_components=3, *, sample_weight=None, labels=None, random_state=0, **options):
    """A seeded fit that may stop at max_iter. Any other warning is an error, as everywhere in the tests."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = dm.GaussianMixture(n_components, random_state=random_state, **options)
        return model.fit(X, sample_weight=sample_weight, labels=labels)


def parameters_of(model):
    if isinstance(model, dm.GaussianMixture):
        return fit_of(model).parameters
    return model if isinstance(model, Parameters) else Parameters(model.weights_, model.means_, model.covariances_)


def assert_same_parameters(actual, expected, tolerance=1e-8):
    found, wanted = (
        {"proportions": each.proportions, "means": each.means, "covariances": each.covariances, **each.tables}
        for each in map(parameters_of, (actual, expected))
    )
    assert found.keys() == wanted.keys()
    for name in wanted:
        np.testing.assert_allclose(found[name], wanted[name], tolerance, tolerance, err_msg=name)


def assert_same_fit(actual, expected, tolerance=1e-8):
    assert actual.n_iter_ == expected.n_iter_
    np.testing.assert_allclose(actual.history_, expected.history_, rtol=tolerance)
    assert_same_parameters(actual, expected, tolerance)


def write_zarr(path, X, chunks="auto", **options):
    zarr.create_array(path, data=X, chunks=chunks, **{"fill_value": np.nan, **options})
    return path


def local_cluster(n_workers=2, **options):
    options = {"threads_per_worker": 1, "silence_logs": 50, **options}
    if options.get("processes", True):
        options["env"] = dict(os.environ)  # a forked worker would have that of the first cluster
    return LocalCluster(n_workers=n_workers, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)


def connect(cluster):
    return Client(cluster, set_as_default=True)


def cells_of(source):
    """The numbers that a fit would see."""
    return np.asarray(dm.open_table(source).cells[:, :])


def run_cli(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), prog_name="distmmcem", catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def _ocean():
    values = make_data(5 * 12 * 14, 3, 2, missing=0.1)[0].reshape(5, 12, 14, 3)
    values[:, :4, :5] = np.nan  # land
    coords = {
        "time": np.arange("2024-01-01", "2024-01-06", dtype="M8[D]").astype("M8[ns]"),
        "lat": np.linspace(-5, 6, 12),
        "lon": np.arange(14),
        "depth": [0.0, 10.0, 50.0],
    }
    array = xr.DataArray(values, coords, list(coords), "temperature", {"units": "K"})
    return array.transpose("time", "depth", "lat", "lon")


OCEAN = _ocean()
