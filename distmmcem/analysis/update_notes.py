"""What to know about an update: where the new rows need more than it can give."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distmmcem.analysis.notes import Note, far_rows
from distmmcem.analysis.ranges import Ranges
from distmmcem.engine.rows import Rows
from distmmcem.errors import DataWarning, listed
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.update import Updated

OPENING = "In the latest update, "
_PULL = 3  # times what rows from the same source gain by chance, which heavy tails raise
_LEAST_FAR = 0.01  # of the rows, where a Gaussian has 0.001


def update_notes(old: Fit, updated: Updated, rows: Rows) -> list[Note]:
    texts = [*_new_cluster(old, updated), *_constants_that_vary(old, rows)]
    return [Note(OPENING + text, DataWarning) for text in texts]


def _new_cluster(old: Fit, updated: Updated) -> Iterator[str]:
    """Far rows alone may be the tails that the old rows had too. Those would not pull the parameters."""
    by_chance = old.n_parameters / 2 * updated.new_rows.total_weight / old.score.n_rows
    if updated.gain < _PULL * (by_chance + 2) or not old.n_numeric:
        return
    far = far_rows(old, updated.new_rows.sample)
    if far.sum() >= _LEAST_FAR * max(len(far), 1_000):
        yield (
            f"{far.mean():.1%} of the new rows lay far from every component, and pulled the fit. A new cluster may "
            "have appeared, or one has moved far. An update cannot add a component, and stretches one in its place. "
            "Unless those rows are errors, choose a model afresh, on all rows or on the recent ones."
        )


def _constants_that_vary(fit: Fit, rows: Rows) -> Iterator[str]:
    if not (constants := fit.encoding.constants):
        return
    ranges = Ranges.of(Rows(replace(rows.table.only(list(constants)), levels={}, sides=None)))
    values = np.array([each.value for each in constants.values()])
    differs = (ranges.lowest <= ranges.highest) & ~np.isclose([ranges.lowest, ranges.highest], values).all(axis=0)
    if names := [fit.encoding.labels[j] for j, own in zip(constants, differs, strict=True) if own]:
        yield (
            f"column {listed(names)} had new values. It was constant in the fit, so the model goes on ignoring it. "
            "Fit all rows again to use it."
        )
