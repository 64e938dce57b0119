"""The loop's state on disk. Random numbers have no state, so a resumed fit is the undisturbed one."""

import logging
import os
from dataclasses import asdict, replace
from typing import Any

from distmmcem.fitting.loop import Momentum, Run
from distmmcem.fitting.options import fresh_seed
from distmmcem.fitting.settings import PLAIN, Settings
from distmmcem.io.documents import Format
from distmmcem.io.staging import PathLike, writable_path
from distmmcem.io.table import Table
from distmmcem.model.criteria import Score
from distmmcem.model.mstep import Update
from distmmcem.model.values import Parameters

logger = logging.getLogger("distmmcem")

FORMAT = Format("checkpoint", 1, "Delete it to start again, or choose another path.")


class Checkpoint:
    """With no path it does nothing but settle the seed. All that can be compared at once is."""

    def __init__(self, path: PathLike | None, task: dict[str, Any], seed: int | None, table: Table) -> None:
        self._path = None if path is None else writable_path(path)
        self._saved: dict[str, Any] | None = None
        if self._path is not None and os.path.lexists(self._path):
            with FORMAT.read(self._path) as document:
                self._saved = {name: document[name] for name in ("identity", "runs")}
                seed = int(document["identity"]["random_state"]) if seed is None else seed
        self._runs: list[dict[str, Any]] = [] if self._saved is None else self._saved["runs"]
        self.seed = fresh_seed() if seed is None else seed
        self._identity = {
            **task,
            "random_state": self.seed,
            "n_rows": table.shape[0],
            "n_columns": table.shape[1],
            "columns": table.columns and list(table.columns),
        }
        self._require_same()

    def require_data(self, signature: int) -> None:
        self._identity["data"] = f"{signature:016x}"
        self._require_same()

    def runs(self, settings: Settings) -> list[Run]:
        """The saved runs with this missingness. Each has `settings`, but its own size and covariance model."""
        runs = [_run_from_json(run, settings) for run in self._runs if _missingness(run) == settings.missingness]
        if runs:
            logger.info("Resuming from %s after iteration %d.", self._path, len(runs[-1].history))
        return runs

    def save(self, runs: list[Run]) -> None:
        """They replace the runs with the same missingness."""
        if self._path is not None:
            others = [run for run in self._runs if _missingness(run) != runs[0].settings.missingness]
            self._runs = [*others, *map(_run_to_json, runs)]
            FORMAT.write(self._path, {"identity": self._identity, "runs": self._runs})

    def _require_same(self) -> None:
        if self._saved is None:
            return
        usual = {**PLAIN, "n_replicates": None}
        saved = usual | self._saved["identity"]
        differences = [
            _difference(name, saved.get(name), value)
            for name, value in (usual | self._identity).items()
            if saved.get(name) != value
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self._path} belongs to another fit: {'; '.join(differences)}. Repeat the original "
                "call, or delete the checkpoint or choose another path to start afresh."
            )


def _difference(name: str, saved: Any, now: Any) -> str:
    if name == "data":
        return "the data's values, their order or the sample weights differ, or the labels do"
    if name.endswith("_init") and name != "n_init":
        return f"{name} differs"
    return f"{name} was {saved!r} and is now {now!r}"


def _missingness(saved: dict[str, Any]) -> str:
    return str(saved.get("missingness", PLAIN["missingness"]))


def _run_to_json(run: Run) -> dict[str, Any]:
    before, instead, *strides = run.momentum
    return {
        "covariance_type": run.settings.covariance_type,
        "missingness": run.settings.missingness,
        "replicate": run.replicate,
        "current": _update_to_json(run.current),
        "on_trial": run.on_trial,
        "best": run.best and {**_update_to_json(run.best), **asdict(run.score)},
        "gain": run.gain,
        "history": run.history,
        "failures": run.failures,
        "before": before and before.as_lists(),
        "instead": instead and _update_to_json(instead),
        "strides": strides,
    }


def _run_from_json(saved: dict[str, Any], settings: Settings) -> Run:
    before, instead, best = saved["before"], saved["instead"], saved["best"]
    run = Run(
        replace(settings, covariance_type=saved["covariance_type"], n_components=len(saved["current"]["weights"])),
        _update_from_json(saved["current"]),
        saved["on_trial"],
        gain=saved["gain"],
        history=tuple(saved["history"]),
        failures=saved["failures"],
        momentum=Momentum(
            before and Parameters.from_lists(before), instead and _update_from_json(instead), *saved["strides"]
        ),
        replicate=saved.get("replicate"),
    )
    if best is None:
        return run
    return run._replace(
        best=_update_from_json(best),
        score=Score.from_json(best),
    )


def _update_to_json(update: Update) -> dict[str, Any]:
    return {**update.parameters.as_lists(), "degenerate": update.degenerate}


def _update_from_json(saved: dict[str, Any]) -> Update:
    return Update(Parameters.from_lists(saved), saved["degenerate"])
