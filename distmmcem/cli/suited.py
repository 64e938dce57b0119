"""The kind of component that `report` takes if the user has not said. It is after groups, not a density."""

import warnings
from typing import NamedTuple

import numpy as np

from distmmcem.analysis.notes import FOR_BAD_CELLS
from distmmcem.analysis.overview import Overview
from distmmcem.estimator import GaussianMixture
from distmmcem.model.encoding import Encoding
from distmmcem.search.directions import is_wide

_FEW_COLUMNS, _ROWS_FOR_AN_ENTRY = 8, 6  # of a covariance


class Robustness(NamedTuple):
    kind: str  # the option `robust`, on factors
    reason: str


def suited(overview: Overview, encoding: Encoding) -> Robustness | None:
    """None for the models that a selection takes unasked.

    Gaussians spend components on bad cells. And where rows are few, they spend them on details of the covariances, and
    those overlap too little to be joined.
    """
    varying = encoding.numeric[(overview.lowest < overview.highest)[encoding.numeric]]
    if encoding.censors or (width := len(varying)) <= _FEW_COLUMNS:
        return None
    if is_wide(width):
        with warnings.catch_warnings(action="ignore"):  # the selection gives those that matter
            analysis = GaussianMixture(n_factors="auto", method="exact", effort="quick", random_state=0)
            notes = analysis.fit(np.take(overview.sample.cells, varying, axis=1)).notes_
        has_bad_cells = any(note.endswith(FOR_BAD_CELLS) for note in notes)
        return (
            Robustness("cells", "Many cells stand out of their rows, so they have t noise") if has_bad_cells else None
        )
    if overview.n_rows < _ROWS_FOR_AN_ENTRY * width * (width + 1) / 2:
        return Robustness("rows", "The rows are few for so many columns, so the components are Student t")
    return None
