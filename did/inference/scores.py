"""Collect units' scores, keeping only what the covariance and the bootstrap need."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from did.inference.bootstrap import Bootstrap
from did.inference.influence import FactoredInfluence, GramBlock, Link, Loading, Scores
from did.inference.levels import LevelBlock, LevelScorer
from did.numerics import Array, Matrix
from did.numerics.codes import renumber
from did.numerics.layout import Part, Rows
from did.numerics.matrices import assemble, indicator, placed


class ScoreCollector:
    """Adds up scores part by part. Units of one group share features, and so a Gram matrix.

    With a ``scorer`` of the treated's levels, it keeps the cross-products with those too.
    """

    def __init__(
        self,
        n_features: int,
        n_clusters: int,
        bootstrap: Bootstrap | None,
        scorer: LevelScorer | None = None,
    ) -> None:
        self._scorer = scorer
        self._levels: dict[tuple[bytes, int], LevelBlock] = {}
        self.n_features = n_features
        self._n_clusters = n_clusters
        self._bootstrap = bootstrap
        self._grams: dict[bytes, GramBlock] = {}
        self._sums: list[tuple[Array, Array, Array]] = []
        if bootstrap:
            self._rng = bootstrap.generator()
            self._perturbed = np.zeros((bootstrap.draws, n_features))

    def add(
        self,
        features: Array,
        repeats: Array,
        scores: Matrix,
        clusters: Array | None,
        place: tuple[Array, ...],
        residuals: Array | None = None,
    ) -> None:
        """Take features × units, in which row i stands for ``repeats[i]`` equal features."""
        row_of_feature = np.repeat(np.arange(len(repeats)), repeats)
        if clusters is not None:
            codes, present = renumber(clusters)
            sums = indicator(codes, len(present)).T @ scores.T
            self._sums.append(placed(sums[:, row_of_feature], present, features))
            return
        key = features.tobytes() + repeats.tobytes()
        starts = np.cumsum(repeats) - repeats
        block = GramBlock(features, starts, scores @ scores.T)
        for levels in self._with_levels(block, scores, place, residuals):
            earlier = self._levels.get((key, levels.levels[0]))
            self._levels[key, levels.levels[0]] = earlier + levels if earlier else levels
        if key in self._grams:
            block = GramBlock(features, starts, block.gram + self._grams[key].gram)
        self._grams[key] = block
        if self._bootstrap:
            draws = self._bootstrap.perturb(scores.T, self._rng)
            self._perturbed[:, features] += draws[:, row_of_feature]

    def _with_levels(
        self, block: GramBlock, scores: Matrix, place: tuple[Array, ...], residuals: Array | None
    ) -> list[LevelBlock]:
        if not self._scorer:
            return []
        if residuals is not None and (shift := self._scorer.shifted(place[0], residuals)):
            return [LevelBlock.of_shifted(block.features, block.starts, scores, block.gram, shift)]
        return [LevelBlock.of(block.features, block.starts, scores, s) for s in self._scorer(place)]

    def add_part(
        self,
        part: Part,
        by_slot: Sequence[Array],
        summed: Sequence[Array] = (),
        way: int = 0,
        is_two_way: bool = False,
    ) -> None:
        """Take row values: each of ``by_slot`` is a feature per slot, each of ``summed`` one.

        Features are numbered in that order. ``way`` picks among the part's clusterings.
        ``is_two_way`` says that the first are w × (Y less a term by unit and one by slot).
        """
        n_slots = (self.n_features - len(summed)) // len(by_slot)
        clusters, layout = part.clusters[way], part.layout
        if isinstance(layout, Rows) and clusters is not None:  # which need no stacking first
            slots, first = part.slots[layout.slot], self.n_features - len(summed)
            self._sums += [(clusters, slots + at * n_slots, v) for at, v in enumerate(by_slot)]
            for feature, values in enumerate(summed, start=first):
                totals = np.bincount(clusters, values)
                self._sums.append((np.arange(len(totals)), np.array(feature), totals))
            return
        features = [part.slots + at * n_slots for at in range(len(by_slot))]
        features.append(np.arange(self.n_features - len(summed), self.n_features))
        scores, repeats = layout.scores(by_slot, summed)
        residuals = by_slot[0] if is_two_way and not isinstance(layout, Rows) else None
        self.add(np.concatenate(features), repeats, scores, clusters, part.place, residuals)

    def influence(self, *links: Link) -> FactoredInfluence:
        """Finish, and tie the features to the parameters; by default, one to one."""
        links = links or (Link(0, 0, (sparse.eye_array(self.n_features, format="csr"),)),)
        return FactoredInfluence(self._scores, Loading(self.n_features, links))

    @cached_property
    def _scores(self) -> Scores:
        random = self._bootstrap
        if self._sums:
            sums = assemble(self._sums, (self._n_clusters, self.n_features))
            return Scores((), sums, random.perturb(sums, random.generator()) if random else None)
        levels = tuple(self._levels.values()) if self._scorer else None
        return Scores(
            tuple(self._grams.values()), None, self._perturbed if random else None, levels
        )
