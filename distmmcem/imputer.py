"""`GaussianMixtureImputer`: the mixture as a scikit-learn transformer."""

from dataclasses import replace

from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from distmmcem.common.arrays import Source
from distmmcem.estimator import GaussianMixture
from distmmcem.io.read.frames import FrameLayout
from distmmcem.io.table import Layout


class GaussianMixtureImputer(OneToOneFeatureMixin, TransformerMixin, GaussianMixture):  # type: ignore[misc]
    """Replaces each missing cell with its mean given the row's observed cells, under a Gaussian mixture.

    It has the parameters, attributes and methods of `GaussianMixture`. `transform` draws nothing, so a row's
    result does not depend on the other rows.

    Examples
    --------
    >>> X = [[0.1, 0.2], [1.1, 1.9], [1.9, 4.2], [2.9, 5.7], [1.5, float("nan")]]
    >>> GaussianMixtureImputer(method="exact").fit_transform(X)[-1].round(1)
    array([1.5, 3. ])
    """

    def transform(self, X: Source) -> Source:
        """The fitted columns, filled in. A DataFrame gives an array, unless `set_output` says otherwise."""
        with self._applied_to(X) as prediction:
            if isinstance(prediction.table.layout, FrameLayout):
                prediction = replace(prediction, table=replace(prediction.table, layout=Layout()))
            return prediction.imputed()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
