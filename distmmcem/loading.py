"""`load`: a saved model or classifier."""

from typing import Any

from distmmcem.classifier import GaussianMixtureClassifier
from distmmcem.estimator import GaussianMixture
from distmmcem.io.staging import PathLike
from distmmcem.model_file import CLASSIFIER, MODEL, fit_from_json


def load(path: PathLike) -> Any:
    """Read the `GaussianMixture` or `GaussianMixtureClassifier` that `save` or the command line wrote.

    The file holds no code.
    """
    if not CLASSIFIER.matches(path):
        with MODEL.read(path) as document:
            return _mixture(document)
    with CLASSIFIER.read(path) as document:
        mixtures = list(map(_mixture, document["mixtures"]))
        return GaussianMixtureClassifier(**document["settings"])._adopt(document["classes"], mixtures)


def _mixture(document: dict[str, Any]) -> GaussianMixture:
    fit, options = fit_from_json(document)
    return GaussianMixture(**options)._adopt(fit)
