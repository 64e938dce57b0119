"""`GaussianMixtureImputer`: the mixture as a scikit-learn transformer."""

from dataclasses import replace
from typing import Any

from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from distmmcem.estimator import GaussianMixture
from distmmcem.io.in_frames import FrameLayout
from distmmcem.io.table import Layout


class GaussianMixtureImputer(OneToOneFeatureMixin, TransformerMixin, GaussianMixture):  # type: ignore[misc]
    """Replaces each missing cell with its mean given the row's observed cells, under a Gaussian mixture.

    It has the parameters, attributes and methods of `GaussianMixture`. `transform` draws nothing, so a row's
    result does not depend on the other rows.
    """

    def transform(self, X: Any) -> Any:
        """The fitted columns, filled in. A DataFrame gives an array, unless `set_output` says otherwise."""
        prediction = self._apply_to(X)
        if isinstance(prediction.table.layout, FrameLayout):
            prediction = replace(prediction, table=replace(prediction.table, layout=Layout()))
        return prediction.imputed()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
