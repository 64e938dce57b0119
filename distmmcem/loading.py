"""`load`: a saved model, merged model, classifier or imputer."""

from typing import Any

from distmmcem.analysis.clusters.merged_file import MERGED, Merge
from distmmcem.classifier import GaussianMixtureClassifier, adopt_mixtures
from distmmcem.common.arrays import Json
from distmmcem.estimator import GaussianMixture
from distmmcem.fitting.model_file import CLASSIFIER, MODEL, arguments_in, checked_fit
from distmmcem.imputation.imputer_file import IMPUTER, ensemble_from_json, settings_in
from distmmcem.imputer import GaussianMixtureImputer
from distmmcem.interface import automatic
from distmmcem.interface.attributes import adopt
from distmmcem.io.places.addresses import PathLike, Storage
from distmmcem.io.places.place import using_storage
from distmmcem.merged import MergedMixture
from distmmcem.model.in_place import with_constants


def load(path: PathLike, storage_options: Storage = None) -> Any:
    """Read the mixture, merged mixture, classifier or automatic imputer that `save` or the command line wrote.

    The file holds no code. It may be at a URL, for which fsspec gets the `storage_options`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     GaussianMixture(method="exact").fit([[1.1], [2.3], [2.6]]).save(f"{folder}/model.json")
    ...     load(f"{folder}/model.json").means_
    array([[2.]])
    """
    with using_storage(storage_options):
        return _load(path)


def _load(path: PathLike) -> Any:
    if IMPUTER.matches(path):
        with IMPUTER.read(path) as document:
            imputer = GaussianMixtureImputer("auto", **settings_in(document))
            automatic.adopt(imputer, ensemble_from_json(document))
            imputer.indicated_ = [range(imputer.n_features_in_).index(j) for j in document.get("indicated", ())]
            return imputer
    if MERGED.matches(path):
        with MERGED.read(path) as document:
            return MergedMixture(Merge.from_json(document))
    if not CLASSIFIER.matches(path):
        with MODEL.read(path) as document:
            return _mixture(document)
    with CLASSIFIER.read(path) as document:
        classifier = GaussianMixtureClassifier(**document["settings"])
        classifier.set_params(n_warmup=arguments_in(document["mixtures"][0])["n_warmup"])
        adopt_mixtures(classifier, document["classes"], list(map(_mixture, document["mixtures"])))
        return classifier


def _mixture(document: Json) -> GaussianMixture:
    fit = checked_fit(document)
    starts = {name: getattr(fit.settings, name) for name in ("weights_init", "means_init", "covariances_init")}
    mixture = GaussianMixture(**with_constants(arguments_in(document) | starts, fit.encoding))
    adopt(mixture, fit)
    return mixture
