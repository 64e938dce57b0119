"""The loop's state on disk. Random numbers have no state, so a resumed fit is the undisturbed one."""

import logging
import math
from collections.abc import Sequence

from distmmcem.common.arrays import Json
from distmmcem.common.seeds import fresh_seed
from distmmcem.engine.rows import Rows
from distmmcem.fitting.acceleration import Squarem
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import PAPER_WARM_UP, Settings, stored_defaults
from distmmcem.fitting.trust import Trust
from distmmcem.io.documents import Format
from distmmcem.io.places.addresses import PathLike
from distmmcem.io.places.targets import writable
from distmmcem.model.criteria import Score
from distmmcem.model.encoding import Encoding
from distmmcem.model.family import Family
from distmmcem.model.mstep import Update
from distmmcem.model.terms.least_variance import LeastVariance
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.weak_prior import WeakPrior

logger = logging.getLogger("distmmcem")

FORMAT = Format("checkpoint", 3, "Delete it to start again, or choose another path.", lambda _: 3)
_SAME_FIT = 1e-5  # in log-likelihood per row: ten times what convergence leaves by default


class Checkpoint:
    """With no path it only settles the seed. Another fit's file is refused before the data is read, if possible."""

    def __init__(self, path: PathLike | None, task: Json, seed: int | None, rows: Rows) -> None:
        self._path, place, table = path, None if path is None else writable(path), rows.table
        self._name = place and place.name
        shape = {"n_rows": table.shape[0], "n_columns": table.shape[1], "columns": table.columns and [*table.columns]}
        self._saved: Json | None = None
        saved: Json = {"runs": [], "n_passes": 0, "began_in": FORMAT.version}
        if path is not None and place and place.files.lexists(place.path):
            with FORMAT.read(path) as document:
                saved = _migrated(document, task | shape, rows.encoding)
                self._saved = saved["identity"]
                seed = int(saved["identity"]["random_state"]) if seed is None else seed
        self._runs: list[Json] = saved["runs"]
        self._began_in = int(saved["began_in"])
        self.n_passes = int(saved["n_passes"])
        """That the fit had made when it was last saved."""
        self.seed = fresh_seed() if seed is None else seed
        self._identity = {**task, "random_state": self.seed, **shape}
        self._require_same()

    @property
    def is_plain(self) -> bool:
        """A fit of the first release goes on as it began: with no safeguards or anchoring, and without empty rows."""
        return self._began_in == 1

    @property
    def is_inherited(self) -> bool:
        """Whether a release began the fit. Its search is gone, so the saved runs must say which safeguards it took."""
        return self._began_in < FORMAT.version

    @property
    def has_steps(self) -> bool:
        return any(run["safeguards"][0] for run in self._runs)

    def prior_count(self, settings: Settings) -> float:
        """Of the strongest weak prior among this model's saved runs under the latest objective."""
        model = (*_key(_model_of(settings))[:3], self.has_steps)
        return max((run["safeguards"][1] for run in self._runs if _key(run)[:4] == model), default=0.0)

    def require_data(self, signature: int) -> None:
        self._identity["data"] = f"{signature:016x}"
        self._require_same()

    def runs(self, models: Sequence[Settings]) -> list[Run]:
        """The saved runs of these models."""
        by_key = {_key(_model_of(settings)): settings for settings in models}
        runs = [_run_from_json(saved, by_key[_key(saved)]) for saved in self._runs if _key(saved) in by_key]
        if runs:
            logger.info("Resuming from %s after iteration %d.", self._name, len(runs[-1].history))
        return runs

    def save(self, runs: list[Run], n_passes: int) -> None:
        """They replace the saved runs of the same models."""
        if self._path is not None:
            saved = [_model_of(run.settings) | _run_to_json(run) for run in runs]
            keys = set(map(_key, saved))
            self._runs = [*(run for run in self._runs if _key(run) not in keys), *saved]
            facts = {"n_passes": n_passes, "began_in": self._began_in}
            FORMAT.write(self._path, {"identity": self._identity, "runs": self._runs, **facts})

    def _require_same(self) -> None:
        if self._saved is None:
            return
        usual: Json = stored_defaults() | {"fixed": [], "n_replicates": None}
        saved = usual | self._saved
        differences = [
            _difference(name, saved.get(name), value)
            for name, value in (usual | self._identity).items()
            if not _same(saved.get(name), value)
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self._name} belongs to another fit: {'; '.join(differences)}. Repeat the original "
                "call, or delete the checkpoint or choose another path to start afresh."
            )


def _same(saved: object, now: object) -> bool:
    """To round-off: a bootstrap is identified by a fit's results, whose last digits vary between machines."""
    if isinstance(saved, dict) and isinstance(now, dict):
        return saved.keys() == now.keys() and all(_same(saved[key], now[key]) for key in saved)
    if isinstance(saved, list) and isinstance(now, list):
        return len(saved) == len(now) and all(map(_same, saved, now))
    if isinstance(saved, float) and isinstance(now, float):
        return math.isclose(saved, now, rel_tol=1e-11)
    return saved == now


def _difference(name: str, saved: object, now: object) -> str:
    if name == "data":
        return "the data's values, their order or the sample weights differ, or the labels do"
    if name.endswith("_init") and name != "n_init":
        return f"{name} differs"
    return f"{name} was {saved!r} and is now {now!r}"


def _migrated(document: Json, now: Json, encoding: Encoding) -> Json:
    """A checkpoint of any version, in the latest. `now` is the identity of the call that would resume it."""
    version, identity = document["version"], dict(document["identity"])
    if version < 3:  # it knew no effort, and an imputer's knew only the columns that vary
        identity |= {"effort": now["effort"]} if "effort" in now else {}
        varying = [str(label) for j, label in enumerate(encoding.labels) if j not in encoding.constants]
        if encoding.constants and identity["columns"] == varying:
            identity |= {name: now[name] for name in ("n_columns", "columns")}
        # A bootstrap belongs to a fit, and today's search comes to the same maximum by another way.
        if abs(identity.get("log_likelihood", math.inf) - now.get("log_likelihood", 0)) < _SAME_FIT * now["n_rows"]:
            identity["log_likelihood"] = now["log_likelihood"]
    if version < 2:  # it had no "auto" for these two, and did as "auto" or None do with it now
        identity |= {"resolution": None} if now.get("resolution", "auto") is None else {}
        identity |= {"n_warmup": "auto"} if (identity["n_warmup"], now["n_warmup"]) == (PAPER_WARM_UP, "auto") else {}
    usual = {"missingness": "ignorable", "safeguards": [False, 0], "least_variance": False, "n_factors": None}
    runs = [{"n_components": len(run["current"]["weights"]), **usual} | run for run in document["runs"]]
    return {"n_passes": 0, "began_in": version} | document | {"identity": identity, "runs": runs}


def _model_of(settings: Settings) -> Json:
    """What tells it from the others that one call may fit."""
    resolution, prior = settings.family.find(Resolution), settings.family.find(WeakPrior)
    return {
        "covariance_type": settings.covariance_type,
        "missingness": settings.family.options().get("missingness", "ignorable"),
        "n_components": settings.n_components,
        "safeguards": [bool(resolution and resolution.steps.any()), round(prior.count, 6) if prior else 0],
        "least_variance": settings.family.find(LeastVariance) is not None,
        "n_factors": settings.family.factors and settings.family.factors.count,
    }


def _key(saved: Json) -> tuple[object, ...]:
    return (
        saved["covariance_type"],
        saved["n_components"],
        saved["missingness"],
        *saved["safeguards"],
        saved["least_variance"],
        saved["n_factors"],
    )


def _run_to_json(run: Run) -> Json:
    family, (before, fallback, *step_lengths) = run.settings.family, run.squarem
    return {
        "replicate": run.replicate,
        "current": _update_to_json(run.current, family),
        "on_trial": run.on_trial,
        "best": run.best and _update_to_json(run.best, family) | run.score.as_json(),
        "gain": run.aitken.last_gain,
        "history": run.history,
        "failures": run.patience.failures,
        "before": before and family.as_lists(before),
        "instead": fallback and _update_to_json(fallback, family),
        "strides": step_lengths,
        **({"spent": run.n_spent} if run.n_spent else {}),
        **({"sampled": run.n_sampled} if run.n_sampled else {}),
        **({"trust": _trust_to_json(run.trust, family)} if run.trust else {}),
    }


def _run_from_json(saved: Json, settings: Settings) -> Run:
    family, before, fallback, best = settings.family, saved["before"], saved["instead"], saved["best"]
    current = _update_from_json(saved["current"], family)
    run = Run.starting_at(current.parameters, settings)
    if trust := saved.get("trust"):
        plain = trust["fallback"] and _update_from_json(trust["fallback"], family)
        run = run.anchored(Trust(**trust | {"fallback": plain}))
    elif "spent" in saved:
        run = run._replace(best=current).warmed_up(saved["spent"], converged=False)
    return run._replace(
        current=current,
        patience=run.patience._replace(failures=saved["failures"]),
        aitken=run.aitken.after(saved["gain"]),
        squarem=Squarem(
            before and family.from_lists(before), fallback and _update_from_json(fallback, family), *saved["strides"]
        ),
        on_trial=saved["on_trial"],
        best=best and _update_from_json(best, family),
        score=Score.from_json(best) if best else run.score,
        history=tuple(saved["history"]),
        replicate=saved.get("replicate"),
        n_sampled=saved.get("sampled", 0),
    )


def _trust_to_json(trust: Trust, family: Family) -> Json:
    return trust._asdict() | {"fallback": trust.fallback and _update_to_json(trust.fallback, family)}


def _update_to_json(update: Update, family: Family) -> Json:
    return {**family.as_lists(update.parameters), "degenerate": update.degenerate}


def _update_from_json(saved: Json, family: Family) -> Update:
    return Update(family.from_lists(saved), saved["degenerate"])
