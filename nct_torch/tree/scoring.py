"""What the discovery rows add to the criterion, as they move down their trees."""

import torch
from torch import Tensor

from nct_torch._tensors import take, which
from nct_torch.estimation.outcome_models import OutcomeModel
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import score
from nct_torch.tree.candidates import Terms
from nct_torch.tree.histograms import Grouping, paired, unpaired
from nct_torch.tree.settings import Settings


class Scorer:
    """The scores of rows within their current nodes, and the variance terms that follow from them."""

    def __init__(
        self,
        settings: Settings,
        rows: Rows,
        signs: Tensor,
        pairs: PairTerms | None,
        model: OutcomeModel | None,
        node: Tensor,
        nodes: int,
    ):
        self.settings, self.rows, self.signs, self.pairs, self.model = (
            settings,
            rows,
            signs,
            pairs,
            model,
        )
        self.node, self.nodes, self.grouping = node, nodes, Grouping(node, nodes + 1)
        self._score()

    def _score(self) -> None:
        rows, groups = self.rows, self.nodes + 1
        prediction = (
            None if self.model is None else self.model.predict(self.node, rows, self.node, groups)
        )
        self.scores = scores = score(
            self.settings.estimator, rows, self.node, groups, self.signs, prediction
        )
        weighed = rows.weigh(scores.psi)
        self.weighed, self.squares = paired(weighed), paired(weighed * scores.psi)
        channels = [self.weighed]
        if self.settings.criterion != "in_sample":
            own = (
                self.squares
                if scores.signed is scores.psi
                else paired(rows.weigh(scores.signed.square()))
            )
            channels += [own] * (1 if self.pairs is None else 2)
        self._channels = torch.cat(channels)
        self._pair_terms = (
            None if self.pairs is None else paired(self.pairs.terms(rows, scores.value))
        )

    def move(self, node: Tensor, nodes: int) -> None:
        """Put the rows in other nodes, or in the extra node `nodes`, and forget the pairs that this parts."""
        self.node, self.nodes, self.grouping = node, nodes, Grouping(node, nodes + 1)
        if self.pairs is not None and self._pair_terms is not None:
            one = take(node, self.pairs.first)
            together = which(take(node, self.pairs.second).eq_(one).mul_(one.ne_(nodes)).bool())
            self.pairs, self._pair_terms = self.pairs.at(together), take(self._pair_terms, together)
        if self.settings.estimator != "ht":
            self._score()

    def by_node(self, values: Tensor) -> Tensor:
        """Sums (effects, nodes) of paired values."""
        return unpaired(self.grouping.sums(values)[:, 0, 0, :-1]).mT.flatten(0, 1)[
            : len(self.signs)
        ]

    def terms(self) -> Terms:
        rows, groups, pairs = self.rows, self.nodes + 1, None
        if self.pairs is not None and self._pair_terms is not None:
            first, second, terms = (
                self.pairs.first.long(),
                self.pairs.second.long(),
                self._pair_terms,
            )
            _, own, touched = self._channels.chunk(3)
            touched.copy_(own).scatter_add_(1, first.expand_as(terms), terms)
            touched.scatter_add_(1, second.expand_as(terms), terms)
            pairs = first, second, Grouping(take(self.node, self.pairs.first), groups), terms
        with_cell = Grouping(
            torch.add(self.node, rows.cell, alpha=groups), (rows.sample.cells + 1) * groups
        )
        return Terms(self.grouping, with_cell, rows.copies, self._channels, pairs)
