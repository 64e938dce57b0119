"""What a report says of the clusters, in words."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.directions import features
from distmmcem.analysis.clusters.gaps import is_one_cloud
from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.merged_file import Merge
from distmmcem.analysis.clusters.profile import columns_of_levels, hardly_observed
from distmmcem.analysis.clusters.samples import EvenSample
from distmmcem.analysis.clusters.unusual import Unusual
from distmmcem.analysis.notes import RIVAL
from distmmcem.common.arrays import Flags
from distmmcem.errors import counted
from distmmcem.report.stretches import Naming, phrases

_MARKED = 0.3  # standard deviations from the overall mean
_MOST_MARKS = 4
_FEWEST_VALUES = 20
_UNEVEN = 0.05  # of the cells, above the mean share that is missing. Less is not worth naming
_OPENINGS = {(False, 1): "High", (False, -1): "Low", (True, 1): "More often", (True, -1): "Less often"}
_FIRM, _DOUBTFUL = 0.85, 0.6  # Hennig's thresholds for the Jaccard index


@dataclass(frozen=True, eq=False)
class Findings:
    clusters: Clusters
    profile: pd.DataFrame
    classification: pd.DataFrame
    merge: Merge  # the one that is shown, or else what merging would give
    sample: EvenSample
    stability: "pd.Series[float] | None"
    naming: Naming = field(default_factory=Naming)
    unusual: Unusual | None = None
    n_empty: int = 0  # rows that have nothing observed, and a label all the same

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """Of the rows that are assigned to each cluster, as `predict` has them."""
        clusters, table = self.clusters, self.classification
        likeliest = (clusters.fit.parameters.proportions @ clusters.membership).argmax()
        counts = table["n_rows"] + self.n_empty * (np.arange(len(table)) == likeliest)
        shares = counts / counts.sum() if self.n_empty else table["share"]
        return pd.DataFrame({"size": counts, "share": shares, "certainty": table.to_numpy().diagonal()})

    @cached_property
    def charted(self) -> pd.DataFrame:
        """The profile, with the shares that the cards have."""
        profile = self.profile.drop(columns="mean_standard_error", errors="ignore")
        return profile.assign(share=profile["cluster"].map(self.sizes["share"]))

    @cached_property
    def supported(self) -> pd.DataFrame:
        return supported(self.profile)

    @cached_property
    def overall(self) -> "pd.Series[float]":
        """Each column's mean in the clusters that observe it, by its label as text."""
        shares, columns = self.stated["share"], self.stated["column"].map(str)
        return (self.stated["mean"] * shares).groupby(columns).sum() / shares.groupby(columns).sum()

    @cached_property
    def stated(self) -> pd.DataFrame:
        """Those means that may mark a cluster. Values past a limit say on which side it lies, as holes do not."""
        fit, supported = self.clusters.fit, self.supported
        censored = [] if fit.domain is None else [fit.encoding.labels[j] for j in np.nonzero(fit.domain.censored)[1]]
        return supported[~hardly_observed(supported) | supported["column"].isin(censored)]

    def name(self, label: int) -> str:
        classes = () if self.clusters.is_merged else self.clusters.fit.classes
        return "Noise" if label < 0 else f"Cluster {label}" + (f" ({classes[label]})" if label < len(classes) else "")

    def title(self, label: int) -> str:
        size, share = self.sizes["size"][label], self.sizes["share"][label]
        return f"{self.name(label)}: {share:.{0 if share >= 0.02 else 1}%}, {counted(size, 'row')}"

    def key(self) -> str:
        """Which components each cluster has, if they are not the same thing."""
        if not self.clusters.is_merged:
            return ""
        groups = (
            f"cluster {k} is component{'s' * (len(own) > 1)} {in_words(list(map(str, own)))}"
            for k, own in enumerate(self.clusters.groups)
        )
        return f"The components have numbers of their own: {'; '.join(groups)}."

    @cached_property
    def is_seen(self) -> Flags:
        """The features that every cluster observes, or all if that leaves no two."""
        names = features(self.clusters, self.sample.cells[:1], self.sample.marks[:1])[1]
        unseen = set(self.profile["column"].drop(self.stated.index).map(str))
        is_seen = np.array([name not in unseen for name in names])
        return is_seen if is_seen.sum() >= 2 else np.ones_like(is_seen)

    @cached_property
    def is_one_cloud(self) -> bool:
        return self.merge.n_clusters == 1 or is_one_cloud(self.clusters, self.sample, self.is_seen)

    @property
    def falling_criterion(self) -> str | None:
        """If it chose the most components that were tried."""
        fit = self.clusters.fit
        sizes = {row["n_components"] for row in fit.selection.table} if fit.selection else set()
        is_last = len(sizes) > 1 and len(fit.parameters.means) == max(sizes)
        return fit.selection.criterion.upper() if fit.selection and is_last else None

    def headline(self) -> str:
        rows, count, criterion = (
            f"The {self.sizes['size'].sum():,} rows",
            len(self.clusters.groups),
            self.falling_criterion,
        )
        falling = (
            f"{criterion} was still falling at {len(self.clusters.fit.parameters.means)} components, the most tried"
        )
        if count == 1:
            return f"{rows} form one cluster."
        if self.is_one_cloud:
            return f"{rows} form one cloud, which is cut here into {count} parts{f'; {falling}' * bool(criterion)}."
        if criterion and not self.clusters.is_merged:
            return f"{rows} have no clear number of clusters: {falling}."
        return f"{rows} fall into {count} clusters{f', though {falling}' * bool(criterion)}."

    def overview(self) -> Iterator[str]:
        yield from self._how_many()
        if len(self.clusters.groups) == 1:
            return
        separation = self.supported.set_index("column")["separation"].round(9)
        telling = self.naming.highest(separation, 3, base=separation.mean())
        named = in_words(phrases(telling, [f"{each.score:.0%}" for each in telling]))
        if named:
            yield f"The clusters differ most {named}, by the share of the variance that lies between them."
        certainty = (self.sizes["certainty"].fillna(0) * self.classification["share"]).sum()
        yield f"If the model is right, {_percent(certainty)} of the rows are in the right cluster."
        if self.stability is not None:
            yield self._how_stable(self.stability.drop(-1, errors="ignore"))

    def remarks(self) -> Iterator[str]:
        """On the cards."""
        if self.n_empty:
            yield f"The largest cluster counts {counted(self.n_empty, 'row')} with no value at all."
        if self.naming.orders and len(self.clusters.groups) > 1:
            yield "A figure for a stretch is the average over its columns."

    def _how_stable(self, indices: "pd.Series[float]") -> str:
        weak = [str(label) for label, index in indices.items() if not index >= _DOUBTFUL]
        if len(weak) == len(indices):
            return "Do not rely on any of them: resampled rows give other clusters."
        if weak:
            return f"Do not rely on cluster{'s' * (len(weak) > 1)} {in_words(weak)}: resampled rows give other ones."
        if any(note.startswith(RIVAL) for note in self.clusters.fit.notes):
            return "Resampled rows give similar clusters, but another fit with other labels is about as good."
        if (indices < _FIRM).any():
            return "Resampled rows give similar clusters, though not quite the same ones."
        return "Every cluster comes back when the rows are resampled and the search is run again."

    def marks(self, label: int) -> str:
        """What sets a cluster apart."""
        if label < 0:
            return "Rows that fit no cluster."
        if len(self.clusters.groups) == 1:
            return ""
        own = self.stated[self.stated["cluster"] == label]
        own, levels = own.set_axis(own["column"].map(str)), columns_of_levels(self.clusters.fit.encoding)
        found = [
            (each, sign)
            for sign in (1, -1)
            for each in self.naming.highest(sign * own["scaled_mean"], _MOST_MARKS, _MARKED)
        ]
        far, sentences = sorted(found, key=lambda pair: -pair[0].score)[:_MOST_MARKS], []
        for (of_levels, sign), words in _OPENINGS.items():
            marked = [each for each, side in far if side == sign and (each.columns[0] in levels) == of_levels]
            figures = [
                _against(own["mean"].loc[each.columns].mean(), self.overall.loc[each.columns].mean(), of_levels)
                for each in marked
            ]
            named = in_words(phrases(marked, figures))
            sentences += [f"{words} {named.removeprefix('in ') if of_levels else named}."] * bool(marked)
        sentences = sentences or ["Near the average in every column that it has."]
        if own["scaled_spread"].median() >= 1.15:
            sentences.append("Its rows are more spread out than the table's.")
        return " ".join(sentences)

    def sureness(self, label: int) -> str:
        if len(self.sizes) == 1:
            return ""
        if np.isnan(certainty := float(self.sizes["certainty"][label])):
            return "It is no row's most probable cluster."
        text = f"Its rows are {_percent(certainty)} sure on average."
        if self.stability is None or np.isnan(index := self.stability[label]):
            return text
        word = "Firm" if index >= _FIRM else "Fairly firm" if index >= _DOUBTFUL else "Unstable"
        return f"{text} {word} under resampling (Jaccard index {index:.2f})."

    def holes(self) -> Iterator[str]:
        """Where along their orders the columns lack values."""
        profile = self.profile[self.naming.are_ordered(self.profile["column"])]
        missing = ((1 - profile["observed"]) * profile["share"]).groupby(profile["column"].map(str)).sum()
        if most := self.naming.highest(missing, 3, missing.mean() + _UNEVEN, missing.mean()):
            named = in_words(phrases(most, [f"{each.score:.0%}" for each in most]))
            yield f"Over all rows, the share is highest {named}."
        else:
            yield "Over all rows, no stretch lacks much more than the others."
        weak = profile[hardly_observed(profile)]
        for label in sorted(weak["cluster"].unique()):
            own = set(weak.loc[weak["cluster"] == label, "column"].map(str))
            scores = pd.Series(np.where(missing.index.isin(own), 1.0, -len(missing)), missing.index)  # no bridges
            found = self.naming.highest(scores, 2, 0.5)
            others = ", among other places" * (sum(len(each.columns) for each in found) < len(own))
            named = in_words([f"{each.preposition} {each.name}" for each in found])
            yield f"{self.name(label)} has hardly any exact values {named}{others}."

    def _how_many(self) -> Iterator[str]:
        fit, joined = self.clusters.fit, self.merge.n_clusters
        size = len(fit.parameters.means)
        if fit.selection is not None:
            (criterion, table), kind = fit.selection, "Gaussian component" if fit.n_numeric else "component"
            yield f"Of {len(table)} models, {criterion.upper()} chose {counted(size, kind)}."
        if self.clusters.is_merged:
            yield f"The {size} components were joined into {joined} by how much they overlap."
        if len(self.clusters.groups) > 1 and self.is_one_cloud:
            yield (
                "No gap lies between the parts. The page calls them clusters, but read them as segments of one "
                "population and not as separate kinds."
            )
        elif joined < len(self.clusters.groups):
            yield f"Some overlap: the command merge would join them into {joined} separate clusters."
        elif size > 1 and not self.clusters.is_merged:
            yield "No two overlap enough to be joined."


def supported(profile: pd.DataFrame) -> pd.DataFrame:
    """Without the columns whose means rest on the model and hardly on values, if others are left."""
    counts = (profile["size"] * profile["observed"]).groupby(profile["column"]).transform("sum")
    enough = counts >= _FEWEST_VALUES
    return profile[enough] if enough.any() else profile


def _against(mean: float, overall: float, is_share: bool) -> str:
    """With the digits that their difference needs."""
    if is_share:
        return f"{mean:.0%} against {overall:.0%} overall"
    decimals = int(1 - np.floor(np.log10(abs(mean - overall) or 1)))
    style = f"z,.{max(decimals, 0)}f" if -9 < decimals < 6 else ".3g"
    return f"{mean:{style}} against {overall:{style}} overall"


def _percent(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{share:.0%}"


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
