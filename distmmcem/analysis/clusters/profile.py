"""Each cluster's size, and each column's mean, spread and observed share in it, in one pass.

The moments are the E-step's: a missing cell enters with its conditional mean and variance. Means of the observed cells
alone would be biased wherever the holes depend on other columns. A level counts as a column of 0 and 1.
"""

from functools import partial

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.grouping import Clusters, Piece, require_rows
from distmmcem.analysis.clusters.refits import refits
from distmmcem.analysis.clusters.samples import MOST_RESAMPLED, EvenSample
from distmmcem.analysis.notes import HARDLY
from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress, silently
from distmmcem.engine.batches import Block
from distmmcem.engine.rows import Rows, encoding_of
from distmmcem.errors import DegenerateFitWarning, warn
from distmmcem.imputation.levels import level_tables
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.factors.estep import FactorStep
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.packing import pack
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL

_NEGLIGIBLE = 1e-12  # a posterior
_N_REFITS = 100


def profile(clusters: Clusters, rows: Rows) -> pd.DataFrame:
    """A row for each column and cluster, the most telling column first."""
    current_progress().stage("Describing the clusters")
    mixture, membership, encoding = (
        clusters.mixture,
        clusters.membership,
        encoding_of(rows.table, clusters.fit.encoding),
    )
    counts, first, second, observed, sure, assigned = clusters.total(rows, partial(_sums, mixture, encoding))
    require_rows(counts.sum())
    centres, shown = _centres(mixture, encoding), np.array(_shown(encoding))
    if encoding.constants:  # they come last
        constants = np.tile([each.value for each in encoding.constants.values()], (len(centres), 1))
        shown = np.append(shown, centres.shape[1] + np.flatnonzero(_has_number(encoding)))
        first, second = (np.hstack([each, np.zeros(constants.shape)]) for each in (first, second))
        centres = np.hstack([centres, constants])
    shifts = _ratio(first, counts[:, None], 0.0)
    own_means, own_variances = centres + shifts, (_ratio(second, counts[:, None], 0.0) - shifts**2).clip(0)

    sizes = counts @ membership
    means, variances = _pooled(membership.T * counts, own_means, own_variances)
    # A cluster that hardly observes a column has a mean there, but no part in the column's own figures.
    rates, is_censored = _ratio(observed, sizes[:, None], 0.0), np.zeros(means.shape[1], bool)
    if clusters.fit.domain is not None:
        is_censored[: len(encoding.numeric)] = clusters.fit.domain.censored[:, encoding.numeric].any(axis=0)
    shares = sizes[:, None] * ((rates >= HARDLY * observed.sum(axis=0) / sizes.sum()) | is_censored)
    shares, known = shares / shares.sum(axis=0), np.nan_to_num(means)
    centre = own_means[0] + (shares * (known - own_means[0])).sum(axis=0)  # exact where the means are all the same
    between = (shares * (known - centre) ** 2).sum(axis=0)
    variance = between + (shares * np.nan_to_num(variances)).sum(axis=0)
    separation = _ratio(between, variance, 0.0)
    values = {
        "cluster": clusters.labels[:, None],
        "column": np.array([*feature_labels(encoding), *(encoding.labels[j] for j in encoding.constants)], object),
        "size": sizes[:, None],
        "share": sizes[:, None] / sizes.sum(),
        "certainty": _ratio(sure, assigned)[:, None],
        "mean": means,
        "spread": np.sqrt(variances),
        "observed": _ratio(observed, sizes[:, None]).clip(max=1),
        "scaled_mean": _ratio(means - centre, np.sqrt(variance), 0.0),
        "scaled_spread": np.sqrt(_ratio(variances, variance, 0.0)),
        "separation": separation,
    }
    order = shown[np.argsort(-separation[shown].round(9), kind="stable")]
    return pd.DataFrame({name: np.broadcast_to(each, means.shape).T[order].ravel() for name, each in values.items()})


def with_standard_errors(found: pd.DataFrame, clusters: Clusters, rows: Rows) -> pd.DataFrame:
    """By the bootstrap, on a sample if the table is long: each refit has a profile of its own rows."""
    fit, sample, keys = clusters.fit, EvenSample.of(clusters.fit, rows, MOST_RESAMPLED), ["cluster", "column"]
    encoding, each = rows._replace(model_encoding=fit.encoding).encoding, []
    with one_blas_thread():
        for parameters, drawn in refits(fit, sample, _N_REFITS):
            own = Rows.decoded(Block(drawn.cells, drawn.weights, 0, None, drawn.marks), encoding, rows.table.columns)
            with silently():
                each.append(profile(clusters.with_parameters(parameters), own))
    if len(each) < _N_REFITS:
        message = (
            f"In {_N_REFITS - len(each)} of {_N_REFITS} refits to resampled rows a component collapsed. Without them "
            "the standard errors are too small. Use prior='default' or fewer components."
        )
        if len(each) < _N_REFITS / 2:
            raise ValueError(message)
        warn(message, DegenerateFitWarning)
    errors = pd.concat(each).groupby(keys, sort=False)[["share", "mean", "spread"]].std()
    errors *= np.sqrt(sample.n_resampled / sample.weights.sum())
    return found.join(errors.add_suffix("_standard_error"), on=keys)


def hardly_observed(profile: pd.DataFrame) -> "pd.Series[bool]":
    """The rows of a profile whose cluster all but lacks exact values of the column, though others have them."""
    overall = (profile["observed"] * profile["share"]).groupby(profile["column"]).transform("sum")
    return profile["observed"] < HARDLY * overall


def feature_labels(encoding: Encoding) -> list[str | int]:
    """The numeric columns, and then every level."""
    levels = [f"{encoding.labels[j]} = {level}" for j, own in encoding.levels.items() for level in own]
    return [*encoding.numeric_labels, *levels]


def columns_of_levels(encoding: Encoding) -> dict[str | int, str | int]:
    """By the labels of those features that are levels."""
    columns = [encoding.labels[j] for j, own in encoding.levels.items() for _ in own]
    return dict(zip(feature_labels(encoding)[len(encoding.numeric) :], columns, strict=True))


def _shown(encoding: Encoding) -> list[int]:
    """Of two levels, the second says it all."""
    first = len(encoding.numeric)
    spare = {first + own.start for own in encoding.level_slices.values() if own.stop - own.start == 2}
    return [j for j in range(len(feature_labels(encoding))) if j not in spare]


def _has_number(encoding: Encoding) -> list[bool]:
    """For each constant column. An imputer's may be empty, or categorical."""
    return [not (np.isnan(value) or levels) for value, levels in encoding.constants.values()]


def _centres(mixture: AnyMixture, encoding: Encoding) -> Floats:
    """(K, features): about which the moments are taken."""
    centres = np.vstack([mixture.means, *[mixture.box.sum(axis=0) / 2] * bool(len(mixture.box))])
    numbers = centres if encoding.scales is None else encoding.scales.backward(centres)
    return np.hstack([numbers, np.zeros((len(centres), mixture.level_terms.shape[1]))])


def _sums(mixture: AnyMixture, encoding: Encoding, piece: Piece) -> tuple[Floats, ...]:
    on_factors = isinstance(mixture, FactorMixture)
    tiles = pack(piece.cells, piece.weights, marks=piece.marks, loose=on_factors)
    if isinstance(mixture, FactorMixture):
        found = FactorStep(mixture, Sampler(), held=True)(tiles).latent
    else:
        found = EStep(mixture, Sampler())(tiles)
    first, second, holes = found.first, found.second.diagonal(0, 1, 2), np.isnan(piece.cells)
    shares, assigned = piece.posteriors * piece.weights[:, None], piece.assigned
    if encoding.scales is not None or on_factors or mixture.has_tails:
        first, second = _in_own_units(mixture, encoding, piece)
    elif len(mixture.box):  # the noise, about the middle of its box
        deviations = np.where(holes, 0.0, piece.cells - mixture.box.mean(axis=0))
        squares = np.where(holes, np.ptp(mixture.box, axis=0) ** 2 / 12, deviations**2)
        first, second = np.vstack([first, shares[:, -1] @ deviations]), np.vstack([second, shares[:, -1] @ squares])
    observed = [shares.T @ ~(holes | piece.marks.censored)]
    if (codes := piece.marks.codes) is not None:
        counts, table = found.levels.copy(), np.hstack(level_tables(mixture))
        for j, own in enumerate(encoding.level_slices.values()):
            counts[:, own] += (found.weights - counts[:, own].sum(axis=1))[:, None] * table[:, own]
            observed += [(shares.T @ (codes[:, [j]] != NO_LEVEL)).repeat(own.stop - own.start, axis=1)]
        first, second = np.hstack([first, counts]), np.hstack([second, counts])
    observed.append(shares.T @ piece.has_constant)
    return found.weights, first, second, np.hstack(observed), (assigned * piece.posteriors).sum(0), assigned.sum(0)


def _in_own_units(mixture: AnyMixture, encoding: Encoding, piece: Piece) -> tuple[Floats, Floats]:
    """Each component's moments, from the rows as it alone would fill them."""
    cells, marks, scales = piece.cells, piece.marks, encoding.scales
    unknown, values = np.isnan(cells) | marks.censored, np.asarray(cells, np.float64)
    values = values if scales is None else scales.backward(values)
    shares = describe_rows(cells, mixture, posteriors=True, marks=marks).posteriors * piece.weights[:, None]
    sums = []
    for g, centre in enumerate(_centres(mixture, encoding)[:, : cells.shape[1]]):
        rows, means = unknown.any(axis=1) & (shares[:, g] > _NEGLIGIBLE * piece.weights), values.copy()
        labels = np.full(rows.sum(), g)
        found = describe_rows(
            cells[rows], mixture, fill=True, deviations=True, labels=labels, marks=marks[rows], scales=scales
        )
        means[rows], variances = (
            np.where(unknown[rows], found.filled, values[rows]),
            shares[rows, g] @ found.deviations**2,
        )
        deviations = np.nan_to_num(means - centre)
        sums.append([shares[:, g] @ deviations, shares[:, g] @ deviations**2 + variances])
    return np.array(sums)[:, 0], np.array(sums)[:, 1]


def _pooled(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Of each row's mixture of the components, by the law of total variance."""
    shares = _ratio(weights, weights.sum(axis=1, keepdims=True))
    pooled = means[0] + shares @ (means - means[0])  # exact where the means are all the same
    return pooled, np.stack([own @ (variances + (means - mean) ** 2) for own, mean in zip(shares, pooled, strict=True)])


def _ratio(top: Floats, bottom: Floats, otherwise: float = np.nan) -> Floats:
    quotient: Floats = np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, otherwise), where=bottom > 0)
    return quotient
