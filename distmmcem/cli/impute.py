"""The command `impute`."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import apply, cluster, data, options
from distmmcem.common.names import name_or_position
from distmmcem.errors import printable

if TYPE_CHECKING:
    from distmmcem.imputation.bounds import Bounds
    from distmmcem.imputation.ensemble import Ensemble
    from distmmcem.imputation.filling import Imputation
    from distmmcem.io.table.table import Table

logger = logging.getLogger("distmmcem")

_FOR_FITTING = ("effort", "memory", "ordered", *options.COLUMN_KINDS)
_MOST_SHOWN = 40
_NO_BETTER = 0.95


def _as_bounds(context: click.Context, parameter: click.Parameter, text: str | None) -> "Bounds":
    if text is None or text.lower() in ("observed", "none"):
        return {None: "auto", "observed": "observed", "none": None}[text and text.lower()]
    try:
        return options.as_intervals(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not observed, none, or like age=0:120,income=0:.") from None


def _as_ordered(context: click.Context, parameter: click.Parameter, text: str | None) -> object:
    parts = (part.partition("=") for part in options.split_list(text) or ())
    return {name.strip(): levels.split("<") if levels else [] for name, _, levels in parts} or None


@click.command()
@click.argument("paths", metavar="[MODEL] DATA", nargs=-1, required=True)
@apply.output
@apply.like_input
@click.option("--copies", type=click.IntRange(1), metavar="M", help="Write M tables of draws, for multiple imputation.")
@click.option("--flag", is_flag=True, help="Add columns that tell which cells were filled.")
@options.listing("--only", metavar="A,B", help="Fill only these columns. The others still inform them.")
@options.listing(
    "--bounds",
    metavar="A=LOW:HIGH",
    callback=_as_bounds,
    help="For the filled values; or observed, or none. [default: observed, but none with a mixture as MODEL]",
)
@click.option("--seed", type=click.IntRange(0), help="One seed gives one result. [default: random]")
@click.option("--save", metavar="FILE", help="Without MODEL: write the fitted imputer here, to serve as one later.")
@data.columns
@options.column_kinds
@options.listing(
    "--ordered",
    metavar="A,B",
    callback=_as_ordered,
    help="Categories in an order: of numbers, or as in 'B=low<mid<high'.",
)
@options.effort
@click.option(
    "--memory",
    type=click.Choice(["auto", "stream"]),
    help="As in `fit`. The automatic imputer makes few passes, and keeps no rows between them.",
)
@apply.keep("[default: all of a CSV, Excel or Parquet file's]")
@click.option("--labels", metavar="COLUMN", help="Known components, as in `fit`. Those rows are filled from them.")
@apply.common
def impute(paths: tuple[str, ...], bounds: "Bounds", labels: str | None, save: str | None, **given: Any) -> None:
    """Write DATA with its missing numbers filled in, and with --categorical its missing categories.

    Without MODEL, the automatic imputer is fitted to DATA first. A cell gets its conditional mean, or with --copies
    a draw in each copy. In CSV and Parquet the copies follow the incomplete table, numbered by .imp and .id.

    \b
    Examples:
      distmmcem impute data.csv -o filled.csv --flag
      distmmcem impute data.csv -o copies.csv --copies 5 --seed 0
      distmmcem impute model.json data.zarr -o filled.parquet
    """
    from distmmcem.analysis import exports
    from distmmcem.common.seeds import fresh_seed
    from distmmcem.imputation.ordered import ordered_columns
    from distmmcem.interface.where import chosen_columns
    from distmmcem.io.places.claims import claim_output

    model, source = options.model_and_data(paths)
    if model is not None and (save or any(given[name] for name in ("columns", "exclude", *_FOR_FITTING))):
        raise click.UsageError(
            "--save, --effort, --memory, --columns, --exclude, --categorical, --ordered, --scales and --censored are "
            "for a new imputer. Leave them out, or MODEL."
        )
    if given["append"] and model is None and not save:
        raise click.UsageError(
            "--append needs MODEL, so that all rows are filled alike. Make one with --save the first time."
        )
    target, machines = apply.Target.claimed(given, source, model), cluster.ClusterChoice.take(given)
    if save is not None:
        claim_output(save, given["overwrite"], source, target.path, folder=False)
    seed, keep = fresh_seed() if given["seed"] is None else given["seed"], options.split_list(given["keep"])
    with options.showing_progress(given):
        where = data.Data.take(source, given)
        if model is None:
            where = replace(where, options=replace(where.options, ordered=ordered_columns(given["ordered"])))
        imputation = None if model is None else _with_model(model, where, bounds, labels, bool(given["copies"]))
        table = where.numeric(keep or (), to_fit=True) if imputation is None else imputation.table
        chosen = (
            None
            if given["only"] is None
            else chosen_columns(map(name_or_position, options.split_list(given["only"]) or ()), table)
        )
        with machines.connected():
            if imputation is None:
                imputation = _automatic(
                    table, bounds, labels, keep, seed, save, {name: given[name] for name in _FOR_FITTING}
                )
            if given["copies"] and (bias := imputation.filler.draws_bias):
                logger.warning("%s", bias)
            shape = exports.Shape(given["copies"] or 0, seed, given["flag"], apply.form_of(given))
            output = exports.imputations(replace(imputation, chosen=chosen), keep, shape)
            tally = target.write(output, {"model": apply.identity_of(model or save), "only": chosen})
    if tally is not None:
        click.echo(_describe_fills(tally.counts, bounds), err=True)


def _describe_fills(counts: Mapping[str, int], bounds: "Bounds") -> str:
    filled, outside, past = counts["filled"], counts["outside"], counts["past a limit"]
    remedy = " --bounds observed keeps them inside." * (outside > 0 and bounds == "auto")
    censored = f", apart from {past:,} past a detection limit" * (past > 0)
    text = f"{outside:,} of the {filled:,} filled values lie outside the observed range{censored}.{remedy}"
    return text if filled else "No cell was filled."


def _with_model(model: str, where: data.Data, bounds: "Bounds", labels: str | None, draws: bool) -> "Imputation":
    from distmmcem.cli.labels import known_components
    from distmmcem.imputation.imputer_file import IMPUTER, ensemble_from_json, settings_in

    if IMPUTER.matches(model):
        _require_no_labels(labels)
        with IMPUTER.read(model) as document:
            ensemble, saved = ensemble_from_json(document), settings_in(document)["bounds"]
        return ensemble.imputation(where.for_model(ensemble), saved if bounds == "auto" else bounds)
    prediction = apply.prediction(model, where)
    if labels is not None and len(prediction.fits) > 1:
        raise ValueError("--labels names components, and this classifier has several for each class. Leave it out.")
    if draws and not prediction.fits[0].bootstrap:
        logger.warning(
            "These draws hold the model's parameters fixed, so pooled intervals will be too narrow. Fit it with "
            "--bootstrap, or leave MODEL out."
        )
    imputation = prediction.with_domain().imputation(None if bounds == "auto" else bounds, use_bootstrap=draws)
    if labels is None:
        return imputation
    if len(prediction.group_starts) < len(prediction.parameters.proportions):
        raise ValueError("--labels names components, and this model has joined some. Give the model from before.")
    names = tuple(map(str, prediction.group_labels)) if prediction.group_labels.dtype.kind in "UO" else ()
    return replace(imputation, known=known_components(prediction.table, labels, names))


def _automatic(
    table: "Table",
    bounds: "Bounds",
    labels: str | None,
    keep: list[str] | None,
    seed: int,
    save: str | None,
    kinds: options.Given,
) -> "Imputation":
    from distmmcem.analysis.exports import carried_columns
    from distmmcem.analysis.imputer_notes import noted_ensemble
    from distmmcem.engine.rows import Rows
    from distmmcem.estimator import GaussianMixture
    from distmmcem.imputation.bounds import require_bounds
    from distmmcem.imputation.imputer_file import write_imputer

    _require_no_labels(labels)
    carried_columns(table, keep or ())  # these two check the options before the long work
    require_bounds(bounds, table.labels)
    settings = GaussianMixture(random_state=seed).get_params() | options.given(kinds)
    ensemble, doubts = noted_ensemble(Rows(table), settings, seed)
    if save is not None:
        write_imputer(save, ensemble, bounds, settings)
    click.echo(_describe_errors(ensemble), err=True)
    for note in doubts:
        logger.warning("%s", note.replace("errors_", "the error above"))
    return ensemble.imputation(table, bounds)


def _require_no_labels(labels: str | None) -> None:
    if labels is not None:
        raise click.UsageError("--labels names the components of one mixture. Give its file as MODEL.")


def _describe_errors(ensemble: "Ensemble") -> str:
    names = [printable(str(name)) for name in ensemble.columns or range(ensemble.n_columns)]
    order = (-ensemble.errors).argsort(kind="stable")
    lines = ["Error in hidden cells, where 1 is that of the column's mean:"]
    for j in order[:_MOST_SHOWN]:
        error, lowest, highest = ensemble.errors[j], ensemble.domain.lowest[j], ensemble.domain.highest[j]
        remark = "  hardly better than the mean" * bool(error > _NO_BETTER) + "  constant" * bool(lowest == highest)
        figure = f"{error:.2f}{remark}" if error >= 0 else "too few values to tell"
        lines.append(f"  {names[j]:<{max(map(len, names))}}  {figure if lowest <= highest else 'empty, and left so'}")
    return "\n".join([*lines, f"  and {len(names) - _MOST_SHOWN} more columns"][: 1 + len(names)])
