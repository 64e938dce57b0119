"""What a careful statistician would say about a fit, each with its remedy. A clean table gets nothing."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from sklearn.exceptions import ConvergenceWarning

from distmmcem.analysis.columns import columns_of
from distmmcem.analysis.outliers import outlier_pvalues, residuals
from distmmcem.common.arrays import Flags, Floats, Json
from distmmcem.common.validation import MOST_PLAIN_COLUMNS
from distmmcem.components.gaussian import Gaussian
from distmmcem.engine.sample import Sample
from distmmcem.errors import DataWarning, SelectionWarning, counted, listed
from distmmcem.fitting.fit import Fit
from distmmcem.io.columns.kinds import describe_kinds
from distmmcem.io.table.levels import MOST_LEVELS
from distmmcem.kernels.costs import row_costs
from distmmcem.kernels.factors.evidence import AnyMixture, mixture_of
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.domain import as_recorded
from distmmcem.model.marks import NO_LEVEL, Marks
from distmmcem.model.shapes import find_twins
from distmmcem.model.terms.factors import refused_with_factors
from distmmcem.model.terms.least_variance import LeastVariance
from distmmcem.model.terms.noise import Noise
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.robust import Robust
from distmmcem.model.terms.scaled import scaled_labels
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.directions import is_wide
from distmmcem.search.outcome import Outcome
from distmmcem.search.screening import MOST_LOST

_HEAP = 0.9  # of a component's rows on one value
HARDLY = 0.05  # of the rate at which the whole table observes a column
_MANY_TIMES = 4
_LONG_PASS = 1e10  # multiply-adds, which take one core a second or two
_MOST_NAMED = 5
_FILLED_ROWS = 1_000
_TESTED_ROWS, _TESTED_CELLS = 3_000, 200_000
_FAR_ROW, _FAR_CELL = 0.001, 4  # a p-value, and standard deviations
_TOO_MANY = 6  # times as many of those as chance gives
RIVAL = "A rival maximum"
FOR_BAD_CELLS = "Use robust='cells'."


class Note(NamedTuple):
    text: str
    warning: type[Warning] | None = None  # if it makes the result misleading


def find_notes(outcome: Outcome) -> list[Note]:
    facts = _Facts(outcome)
    return [note for kind in _KINDS for note in kind(facts)]


class _Facts:
    def __init__(self, outcome: Outcome) -> None:
        self.fit, self.first_pass, self.relations, self.rival, self.left_out, *_ = self.outcome = outcome
        self.cells, self.marks = self.first_pass.sample.cells, self.first_pass.sample.marks
        self.labels, self.formulas = self.fit.encoding.numeric_labels, scaled_labels(self.fit.encoding)
        self._places = {label: j for j, label in enumerate(self.labels)}
        resolution = self.fit.family.find(Resolution)
        self.steps = resolution.steps if resolution and resolution.given == "auto" else np.zeros(len(self.labels))

    def recorded(self, label: str | int, values: Floats) -> Floats:
        """Some of a column's cells, in the user's units."""
        if (scales := self.fit.encoding.scales) is None or not scales.bent[j := self._places[label]]:
            return values
        return as_recorded(scales.only([j]).backward(values[:, None]), 0.0)[:, 0]

    @cached_property
    def responsibilities(self) -> Floats:
        """(n, G), times the rows' weights."""
        sample, parameters = self.first_pass.sample, self.fit.parameters
        rows = self.fit.settings.component.describe(parameters, self.cells, labels=sample.labels, marks=self.marks)
        return rows.posteriors[:, : len(parameters.means)] * sample.weigh(sample)[:, None]


def left_out_note(left_out: Mapping[str, str]) -> str:
    return (
        f"categorical='auto' left out {describe_kinds(left_out)}. To use a column of up to {MOST_LEVELS} levels "
        "all the same, name it in categorical=; to leave it out quietly, use exclude=."
    )


def _left_out(facts: _Facts) -> Iterator[Note]:
    if facts.left_out and facts.fit.family.options().get("categorical") == "auto":
        yield Note(left_out_note(facts.left_out), DataWarning)


def constants_note(labels: Sequence[str | int]) -> str:
    subject, its = (
        (f"Columns {listed(labels)} are", "their") if len(labels) > 1 else (f"Column {labels[0]!r} is", "its")
    )
    return f"{subject} constant and left out of the likelihood. Imputation fills {its} holes with the constant."


def _constants(facts: _Facts) -> Iterator[Note]:
    encoding = facts.fit.encoding
    if labels := [encoding.labels[j] for j, each in encoding.constants.items() if not math.isnan(each.value)]:
        yield Note(constants_note(labels))


def _columns(facts: _Facts) -> Iterator[Note]:
    skewed, limited, exact = [], [], facts.first_pass.sample.uncensored()
    cut = set(compress(facts.labels, (np.isnan(exact.cells) != np.isnan(facts.cells)).any(axis=0)))
    option = "robust='cells'" if facts.fit.family.factors else "noise=True"
    for_outliers = f"Correct them, make them missing, or set {option}."
    for column in columns_of(replace(facts.first_pass, sample=exact), facts.labels):
        recorded = column.converted(partial(facts.recorded, column.label))
        if column.label not in cut and (limit := recorded.heap_at_an_end) is not None:
            limited.append(f"{limit:.6g} in column {column.label!r}")
        yield from (Note(text, DataWarning) for text in recorded.suspicions())
        if not facts.fit.family.find(Noise) and (text := column.outliers(for_outliers, recorded)):
            yield Note(text, DataWarning)
        skewed += [column.label] * (column.is_skewed and not recorded.is_identifier and column.label not in cut)
    if limited:
        yield Note(
            f"Many values lie exactly at an end of their column: {_some(limited)}. If that is a detection limit or a "
            "ceiling, give it with censored=; for rounded values, half a step further in."
        )
    if skewed and facts.fit.family.options().get("scales") != "auto":
        yield Note(
            f"Column {listed(skewed)} is strongly skewed, so components are spent on its tail and need not be "
            "clusters. Fit its logarithm, or another scale, with scales='auto'."
        )


def _relations(facts: _Facts) -> Iterator[Note]:
    for relation in facts.relations[:_MOST_NAMED]:
        name, others = facts.formulas[relation.column], listed(facts.formulas[j] for j in relation.others)
        remedy = "Leave one of them out with exclude=, unless it is there to fill their holes."
        if relation.exact:
            cause = f"Column {name!r} is an exact linear function of {others}"
            yield Note(f"{cause}. It adds nothing, and the criteria depend on its step. {remedy}", DataWarning)
        else:
            yield Note(f"Column {name!r} is a linear function of {others}, up to about rounding. {remedy}")


def _twins(facts: _Facts) -> Iterator[Note]:
    if (
        not facts.fit.family.n_classes
        and not facts.fit.family.models_holes
        and (pair := find_twins(facts.fit.parameters))
    ):
        text = f"Components {pair[0]} and {pair[1]} are all but the same: the data has no use for both. Use fewer."
        yield Note(text, DataWarning if facts.fit.selection is None else None)


def _ties(facts: _Facts) -> Iterator[Note]:
    if not facts.steps.any():
        return
    steps = [
        f"{step:.3g} for column {label!r}" for label, step in zip(facts.formulas, facts.steps, strict=True) if step
    ]
    more = f" and {len(steps) - 10} more" if len(steps) > 10 else ""
    yield Note(
        "Plain maximum likelihood would rest on tied or exactly related values, so each value is taken to stand for "
        f"an interval. The steps are {', '.join(steps[:10])}{more}. Variances include a twelfth of their squares, and "
        "the criteria cannot be compared with those of fits that lack these steps."
        + " To compare fits, give each the same resolution=."
        * (facts.fit.encoding.scales is None),
        DataWarning if facts.fit.selection is None or len(facts.fit.selection.table) == 1 else None,
    )


def _flags(facts: _Facts) -> Iterator[Note]:
    stepped = [
        (label, column) for label, column, step in zip(facts.labels, facts.cells.T, facts.steps, strict=True) if step
    ]
    if flags := [label for label, column in stepped if len(np.unique(column[~np.isnan(column)])) == 2]:
        yield Note(
            f"Column {listed(flags)} has only two values, and components may be spent on each. Name it in categorical=."
        )


def _heaps(facts: _Facts) -> Iterator[Note]:
    """A component on one value of a column that has many. On a yes or a no, that is only to be expected."""
    parameters, found = facts.fit.parameters, []
    narrow = parameters.column_variances < facts.steps**2 / 4
    for g, j in np.argwhere(narrow).tolist():
        seen = ~(np.isnan(facts.cells) | facts.marks.censored)[:, j]
        levels, places = np.unique(facts.cells[seen, j], return_inverse=True)
        masses = np.bincount(places, facts.responsibilities[seen, g], len(levels))
        if len(levels) > 2 and masses.max() > max(_HEAP * masses.sum(), 3 * facts.first_pass.lightest):
            value = facts.recorded(facts.labels[j], levels)[masses.argmax()]
            found.append(f"component {g} at {value:.6g} in column {facts.labels[j]!r}")
    if found:
        yield Note(
            f"Some components are heaps of rows on one value, and not Gaussian clusters: {_some(found)}. Their "
            'variance there is that of the step. If the value is a code for "missing", declare it with '
            "missing_values=; if it is a floor or a ceiling, give it with censored=.",
            DataWarning,
        )


def _hardly_observed(facts: _Facts) -> Iterator[Note]:
    observed, encoding = ~np.isnan(facts.cells), facts.fit.encoding
    labels = [*facts.labels, *(encoding.labels[j] for j in encoding.levels)]
    if facts.marks.codes is not None:
        observed = np.hstack([observed, facts.marks.codes != NO_LEVEL])
    if observed.all() or len(facts.fit.parameters.means) == 1:
        return
    counts, sizes = facts.responsibilities.T @ observed, facts.responsibilities.sum(axis=0)[:, None]
    expected = sizes * counts.sum(axis=0) / sizes.sum()
    one_row = sizes.sum() / len(observed)
    hardly = np.argwhere((counts < HARDLY * expected) & (expected > 5 * one_row)).tolist()
    if hardly:
        found = [f"{labels[j]!r} in component {g} ({counts[g, j]:,.0f} of {sizes[g, 0]:,.0f} rows)" for g, j in hardly]
        opening = f"Some components hardly observe a column: {_some(found)}. Their estimates and imputations there rest"
        if facts.fit.family.factors and all(j < len(facts.labels) for _, j in hardly):
            yield Note(f"{opening} on the loadings, and so on the rows of the other components.")
        else:
            remedy = "Do not use them, or leave the column out with exclude=."
            yield Note(f"{opening} on little or nothing. {remedy}", DataWarning)


def _past_limits(facts: _Facts) -> Iterator[Note]:
    if facts.marks.sides is None:
        return
    censored, shares = facts.marks.sides != 0, facts.responsibilities.T
    exact, past = shares @ ~(censored | np.isnan(facts.cells)), shares @ censored
    if beyond := np.argwhere(exact < HARDLY * past).tolist():
        yield Note(
            "Some components lie almost wholly past a limit: "
            f"{_some([f'component {g} in column {facts.labels[j]!r}' for g, j in beyond])}. The data does not say how "
            "far, so do not use their means, variances and imputations there.",
            DataWarning,
        )
    fit, scales, rows = facts.fit, facts.fit.encoding.scales, np.flatnonzero(censored.any(axis=1))[:_FILLED_ROWS]
    mixture, lowest = Gaussian(fit.family).mixture(fit.parameters), fit.encoding.decode(facts.first_pass.lowest)
    filled = describe_rows(facts.cells[rows], mixture, fill=True, marks=facts.marks[rows], scales=scales).filled
    yield from map(Note, negative_amounts(facts.labels, lowest[fit.encoding.numeric], filled, censored[rows]))


def negative_amounts(labels: Sequence[str | int], lowest: Floats, filled: Floats, censored: Flags) -> Iterator[str]:
    negative = ((filled < 0) & censored).sum(axis=0) > HARDLY * censored.sum(axis=0)
    if names := list(compress(labels, negative & (lowest > 0))):
        yield (
            f"Column {listed(names)} has only positive values, but many of those below the limit are filled with "
            "negative ones. If it is an amount, give it a log scale with scales=."
        )


def _linked_holes(facts: _Facts) -> Iterator[Note]:
    holes = np.isnan(facts.cells)
    if not facts.fit.family.models_holes or len(varying := np.flatnonzero(holes.std(axis=0) > 0)) < 2:
        return
    links = np.triu(np.corrcoef(holes[:, varying].T), 1)
    if len(pairs := varying[np.argwhere((links > 0.8) & (links < 1 - 1e-9))]):
        names = listed([(facts.labels[j], facts.labels[k]) for j, k in pairs], _MOST_NAMED)
        yield Note(
            f"These columns nearly always go missing together: {names}. This missingness can say so only with "
            "components, which then need not be clusters. Compare it with missingness='ignorable' in one selection."
        )


def _too_many_classes(facts: _Facts) -> Iterator[Note]:
    n_patterns = math.prod(map(len, facts.fit.encoding.levels.values()))
    if not (facts.fit.n_numeric or facts.fit.family.n_classes) and facts.fit.n_parameters >= n_patterns:
        yield Note(
            f"The columns allow only {n_patterns} different rows, which cannot determine {facts.fit.n_parameters} "
            "parameters. Other classes fit just as well. Use fewer components or more columns.",
            DataWarning,
        )


def _weak_prior(facts: _Facts) -> Iterator[Note]:
    if facts.fit.family.find(WeakPrior):
        yield Note(
            "Some component has too few rows to determine its covariance, and collapsed or imputed far outside the "
            "data. So the covariances have a weak prior. Use fewer components or columns, or resolution=None for the "
            "plain fit."
        )


def _least_variance(facts: _Facts) -> Iterator[Note]:
    if facts.fit.family.find(LeastVariance):
        yield Note(
            f"Plain maximum likelihood collapses in {facts.fit.n_numeric} columns, so no component may be narrower in "
            "any direction than the noise that the table's leading directions leave. Use resolution=None for the plain "
            "fit."
        )


def _heavy_tails(facts: _Facts) -> Iterator[Note]:
    """Rows that are far in many cells at once call for one remedy, and single cells that stand out for the other."""
    family, n_columns = facts.fit.family, facts.fit.n_numeric
    # What the errors of the loadings add to a new row's distance, in standard deviations of that.
    if family.factors and (family.factors.count + 1) * (2 * n_columns) ** 0.5 > facts.first_pass.n_rows:
        yield Note(
            f"{facts.first_pass.n_rows:,} rows determine the loadings of {n_columns:,} columns only roughly. Ordinary "
            "rows may then get small outlier p-values, above all new ones. Use those to rank rows, and not as tests."
        )
        return
    if family.find(Robust) or family.extra or facts.fit.encoding.censors or facts.fit.degenerate or not n_columns:
        return
    if is_wide(n_columns) and not family.factors:  # the advice is then to use factors
        return
    if family.factors:
        mixture, cells, marks = _tested(facts.fit, facts.first_pass.sample)
        squares = residuals(mixture, cells[: _TESTED_CELLS // n_columns], marks[: _TESTED_CELLS // n_columns]) ** 2
        typical = np.nansum(squares, axis=1) / np.maximum(np.count_nonzero(~np.isnan(squares), axis=1), 1)
        far = squares > _FAR_CELL**2 * np.maximum(typical, 1)[:, None]
        if _is_too_many(far[~np.isnan(squares)], 2 * ndtr(-_FAR_CELL)):
            yield Note(
                f"{far[~np.isnan(squares)].mean():.1%} of the cells lie over {_FAR_CELL} standard deviations from the "
                "rest of their rows. They pull the filled values, and may take components. " + FOR_BAD_CELLS
            )
            return
    if _is_too_many(far := far_rows(facts.fit, facts.first_pass.sample), _FAR_ROW):
        yield Note(
            f"The tails are heavy: {far.mean():.1%} of the rows lie where the Gaussians would have {_FAR_ROW:.1%}. "
            "Such rows widen the components, and may take some. Use robust='rows'."
        )


def far_rows(fit: Fit, sample: Sample) -> Flags:
    """Of some thousands of the `sample`'s rows."""
    return outlier_pvalues(*_tested(fit, sample)) < _FAR_ROW


def _tested(fit: Fit, sample: Sample) -> tuple[AnyMixture, Floats, Marks]:
    some = slice(None, None, 1 + len(sample.cells) // _TESTED_ROWS)
    return mixture_of(fit.parameters, fit.family.log_density(fit.parameters)), sample.cells[some], sample.marks[some]


def _is_too_many(far: Flags, chance: float) -> bool:
    return bool(far.sum() >= _TOO_MANY * max(chance * len(far), 1))


def _weights(facts: _Facts) -> Iterator[Note]:
    if facts.fit.settings.weight_kind == "frequency" and not facts.first_pass.whole_weights:
        yield Note(
            "The weights are not whole numbers, but are read as counts of rows, so the criteria and standard errors "
            "depend on their scale. For sampling weights, set weight_kind='survey'."
        )


def _costly_draws(facts: _Facts) -> Iterator[Note]:
    settings, n_missing = facts.fit.settings, np.isnan(facts.cells).sum(axis=1)
    if settings.method == "exact" or not settings.family.has_pairs:
        return
    n_draws = settings.n_draws / (settings.n_components if settings.method == "mmcem1" else 1)
    drawn, exact = (row_costs(n_missing, facts.cells.shape[1], each).mean() for each in (n_draws, 0))
    if drawn > _MANY_TIMES * exact and drawn * settings.n_components * facts.first_pass.n_rows > _LONG_PASS:
        yield Note(
            f"The rows lack {n_missing.mean():.0f} of their {facts.cells.shape[1]} cells on average, and "
            f"{settings.method} draws all of those. With method='exact' an iteration works on the observed cells "
            "alone, and would be many times as fast."
        )


def _rival(facts: _Facts) -> Iterator[Note]:
    if facts.rival is not None:
        yield Note(
            f"{RIVAL} fits about as well, within {abs(facts.rival.gap):,.1f} in log-likelihood, with other "
            f"labels (adjusted Rand index {facts.rival.agreement:.2f}). The clusters are not well determined. Compare "
            "seeds, or use fewer components."
        )


def _selection(facts: _Facts) -> Iterator[Note]:
    if facts.fit.selection is None:
        return
    criterion, table = facts.fit.selection
    lost = [row for row in table if row["status"].startswith(("degenerate", "spurious"))]
    if len(lost) > MOST_LOST * len(table):
        yield Note(
            f"{len(lost)} of {len(table)} models were lost: they collapsed, or rest on a few rows. The choice is among "
            "the others. Use resolution='auto' or prior='default', or try fewer components or columns.",
            SelectionWarning if 2 * len(lost) > len(table) else None,
        )
    fewest, size = max(1, facts.fit.family.n_classes), facts.fit.settings.n_components
    sizes = {row["n_components"] for row in table if row["n_components"] >= fewest}
    if len(sizes) > 1 and size in {min(sizes), max(sizes)} - {fewest}:
        trend = f" {criterion.upper()} is still falling there." if size == max(sizes) else ""
        yield Note(
            f"The best model has {size} components, at the edge of the range that was tried. "
            f"Try {'more' if size == max(sizes) else 'fewer'} with n_components=.{trend}",
            SelectionWarning,
        )


def _budget(facts: _Facts) -> Iterator[Note]:
    settings = facts.fit.settings
    more = "Compare seeds" if settings.effort == "thorough" else "Use effort='thorough' to search for longer"
    if facts.outcome.search_cut_short:
        yield Note(f"The search ended with its budget, and not by converging, so a higher maximum may exist. {more}.")
    ended = f"EM ended with its budget, after {counted(len(facts.fit.history), 'iteration')}"
    remedy = "To let it go on, raise effort=, or give a max_iter or a tol of your own."
    if facts.outcome.fit_cut_short and facts.fit.converged:
        yield Note(f"{ended}, when its gains were far within sampling error. {remedy}")
    elif facts.outcome.fit_cut_short:
        yield Note(f"{ended}, and did not converge. {remedy}", ConvergenceWarning)


def _poor_model(facts: _Facts) -> Iterator[Note]:
    fit, drift = facts.fit, facts.outcome.drift
    opening = f"A full covariance of {fit.n_numeric} columns is a poor model for this table"
    remedy = "Use n_factors='auto'."
    if is_refused := bool(refused_with_factors(fit.settings.as_json()) or fit.encoding.censors):
        remedy = "Use fewer columns, such as a few principal components, or a covariance_type with fewer parameters."
    if drift is not None:
        yield Note(
            f"{opening}: its likelihood follows directions of tiny variance, and the components are not the groups "
            f"that the leading directions show (adjusted Rand index {drift:.2f}). Do not take them for clusters. "
            f"{remedy}",
            DataWarning,
        )
    elif facts.outcome.too_rich:
        yield Note(
            f"{opening}: {facts.first_pass.n_rows:,} rows cannot determine {fit.n_parameters:,} parameters. The "
            f"clusters are much as its leading directions show them, and the posteriors are too sure. {remedy}"
        )
    elif facts.outcome.suits_factors and not is_refused:
        yield Note(f"A few factors would describe these {fit.n_numeric} columns with far fewer parameters. {remedy}")


def _factors(facts: _Facts) -> Iterator[Note]:
    if (term := facts.fit.family.factors) is not None and term.given == "auto" and facts.fit.selection is not None:
        n_columns = facts.fit.n_numeric
        plain = ", or n_factors=None for covariances of all the columns" * (n_columns <= MOST_PLAIN_COLUMNS)
        yield Note(
            f"{'The table is wide, so the' if is_wide(n_columns) else 'The'} models are fitted on "
            f"{counted(term.count, 'factor')} that the {n_columns:,} columns share. "
            f"Give another number with n_factors={plain}."
        )


def notes_of_row(row: Json) -> tuple[str, ...]:
    """For a model of a selection that is not the best."""
    if row["status"] == "ok":
        return ()
    state = f"was fitted to a sample of {row['n_rows']:,} rows, and its figures are projected to all"
    state = state if row["status"] == "screened" else f"has the status {row['status']!r}"
    return (f"In its selection this model {state}. Its fit method fits it afresh to all rows.",)


def _some(items: list[str]) -> str:
    return "; ".join(items[:_MOST_NAMED]) + (f"; and {len(items) - _MOST_NAMED} more" * (len(items) > _MOST_NAMED))


_KINDS = (
    _factors,
    _left_out,
    _constants,
    _columns,
    _relations,
    _ties,
    _flags,
    _heaps,
    _twins,
    _hardly_observed,
    _past_limits,
    _linked_holes,
    _too_many_classes,
    _weak_prior,
    _least_variance,
    _poor_model,
    _heavy_tails,
    _budget,
    _weights,
    _costly_draws,
    _rival,
    _selection,
)
