"""The automatic imputer with its notes: what makes some of its values, or `errors_`, misleading."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from distmmcem.analysis.columns import columns_of
from distmmcem.analysis.doubtful_holes import doubtful_holes, known_to_neighbours
from distmmcem.analysis.notes import constants_note, left_out_note, negative_amounts
from distmmcem.common.arrays import Json
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import RowBlock
from distmmcem.engine.sample import Sample
from distmmcem.errors import listed
from distmmcem.fitting.settings import Settings
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.imputation.ordered import ranks_of
from distmmcem.imputation.training import fit_ensemble
from distmmcem.model.encoding import Encoding, place_of
from distmmcem.model.terms.censored import Censored
from distmmcem.model.terms.scaled import Scaled
from distmmcem.search.directions import MOST_PAIRED
from distmmcem.search.scaling import with_encoding

_MOST_ROWS = 3_000


def noted_ensemble(rows: Rows, options: Json, seed: int) -> tuple[Ensemble, list[str]]:
    """`options` are the estimator's arguments. The list has those of the notes that are worth a warning.

    Hidden cells choose the scales that those leave open. They cannot show what lies past a limit, so the likelihood
    proposes those of censored columns.
    """
    settings, encoding = Settings.of(options | {"n_components": 1, "n_factors": None}, 1), rows.encoding
    ranks = ranks_of(rows.table, options.get("ordered"))
    scaled, censored = settings.family.find(Scaled), settings.family.find(Censored)
    limited = [*(str(encoding.labels[j]) for j in encoding.flagged), *((censored and censored.given) or ())]
    named = scaled.given if scaled and isinstance(scaled.given, dict) else {}
    rows = with_encoding(rows, settings.adding(Scaled(dict.fromkeys(limited, "auto") | named)), range(1, 4))
    labels = encoding.numeric_labels
    asked = limited if scaled and scaled.given == "auto" else named
    given = [place_of("scales", name, encoding.labels, encoding.numeric) for name in asked]
    ensemble, found = fit_ensemble(rows, settings, seed, given, ranks)
    sample, exact = found.sample.trimmed(_MOST_ROWS), replace(found, sample=found.sample.uncensored())
    remedy = "They pull the filled values their way. If they are mistakes, correct them or make them missing."
    doubts = [
        text for column in columns_of(exact, labels) for text in (*column.suspicions(), column.outliers(remedy)) if text
    ]
    if rows.table.left_out and options["categorical"] == "auto":
        doubts.insert(0, left_out_note(rows.table.left_out))
    cells = ensemble.encoding.widened(sample.cells, sample.marks.codes)
    doubts += [
        *_negative_amounts(ensemble, sample),
        *_cautious_ceilings(ensemble, rows.encoding),
        *_apart(found, labels),
    ]
    doubts += doubtful_holes(cells, ensemble.encoding, ensemble.domain)
    doubts += known_to_neighbours(ensemble, rows.table, np.flatnonzero(np.isnan(cells).any(axis=0)).tolist())
    constant = list(compress(labels, found.lowest == found.highest))
    others = [*_factors(ensemble), *_relations(ensemble), *[constants_note(constant) for _ in constant[:1]]]
    return replace(ensemble, notes=(*doubts, *others)), doubts


def _factors(ensemble: Ensemble) -> Iterator[str]:
    if counts := ensemble.n_factors:
        robust = any(each.parameters.factors and each.parameters.factors.freedom < np.inf for each in ensemble.members)
        tails = " Hidden cells were filled better with t noise, which discounts bad cells." * robust
        yield f"The table is wide, so the mixtures are fitted on {' or '.join(map(str, counts))} factors.{tails}"


def _negative_amounts(ensemble: Ensemble, sample: Sample) -> Iterator[str]:
    if sample.marks.sides is not None:
        encoding = ensemble.encoding
        sides = np.nan_to_num(encoding.widened(sample.marks.sides.astype(np.float64))).astype(np.int8)
        block = RowBlock(encoding.widened(sample.cells, sample.marks.codes), 0, None, sides)
        drawn = ensemble.draws(block, ensemble.seed, [0], None)[:, 0]
        yield from negative_amounts(encoding.labels, ensemble.domain.lowest, drawn, sides != 0)


def _cautious_ceilings(ensemble: Ensemble, proposed: Encoding) -> Iterator[str]:
    if proposed.scales is None or not ensemble.views:
        return
    unused = np.setdiff1d(proposed.numeric[proposed.scales.bent], ensemble.varying[ensemble.views[0].scales.bent])
    if names := [proposed.labels[j] for j in unused if ensemble.domain.censored[1, j]]:
        yield (
            f"Column {listed(names)} is skewed and has a ceiling. The values over it are filled on a linear scale, "
            "which is cautious and may leave them too low. If its tail goes on as it begins, use scales='auto'."
        )


def _apart(found: FirstPass, labels: Sequence[object]) -> Iterator[str]:
    if len(labels) > MOST_PAIRED:
        return
    varies = found.lowest < found.highest
    if len(pairs := np.argwhere(np.triu(~found.together & varies & varies[:, None]))):
        yield (
            f"These columns are never observed together: {listed([(labels[j], labels[k]) for j, k in pairs], 5)}. The "
            "data does not say how they are related, so do not estimate that from the filled table."
        )


def _relations(ensemble: Ensemble) -> Iterator[str]:
    if ensemble.relations is not None:
        names = listed(ensemble.encoding.labels[j] for j in ensemble.relations.columns)
        yield f"Columns {names} have an exact linear relation, which the filled rows keep."
