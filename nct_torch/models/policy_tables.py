"""A fitted rule for whom to treat: what it keeps, predicts and tabulates."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from nct_torch._options import check_share
from nct_torch.data.experiment import Experiment
from nct_torch.errors import DataWarning, InputError
from nct_torch.estimation.estimates import NOTES, Note, note_column
from nct_torch.estimation.inference import inference_columns
from nct_torch.inputs.labels import to_numpy
from nct_torch.io.saved_checks import require
from nct_torch.io.saving import decode_tensor
from nct_torch.models.base import Model

EFFECTS = ("direct", "sent", "net")
FIGURES = ("estimate", "std_error", "df", "note")
UNSAVED_COST = "<values>"  # what a saved fit keeps of a cost for each unit
_ROUNDING = 1e-9
RIVALS = ("random", "nobody", "most_named")


def untried(gain: Any) -> bool:
    return gain.against != "random" and gain.note == NOTES[Note.THIN_CELL]


class PolicyTables(Model):
    """A part of `NetworkPolicyTree`."""

    cost: Any
    outcome_model: Any

    def _record(self) -> dict[str, Any]:
        return self._stored

    def _restore(self, record: dict[str, Any]) -> None:
        self._stored = record
        self.discovery_clusters_: list[Any] = record["discovery_clusters"]
        self.estimation_clusters_: list[Any] = record["estimation_clusters"]
        self._against: list[str] = record["against"]
        require(self._against in (list(RIVALS), list(RIVALS)[:2]), "the rivals are unknown")
        require(self.result.effects == EFFECTS, "the effects are not a policy's")
        require(len(self.result.fitted.trees.size) == 1, "there is more than one tree")

        def read(names: Sequence[str], length: int) -> SimpleNamespace:
            arrays = {name: to_numpy(decode_tensor(record[name])) for name in names}
            for name, own in arrays.items():
                require(own.dtype.kind == ("i" if name == "note" else "f"), "a type is wrong")
            require(all(own.shape == (length,) for own in arrays.values()), "a length is wrong")
            return SimpleNamespace(**arrays)

        self._nodes = read(("share", "cost_share", "probability"), len(self.result.fitted.tree))
        self._value = read(FIGURES, len(self._against))
        for name, shares in vars(self._nodes).items():
            most = 1 if name == "probability" else 1 + _ROUNDING
            require(((shares >= 0) & (shares <= most)).all(), f"a {name} is out of range")
        require(np.isin(self._value.note, list(Note)).all(), "a note is out of range")

    def apply(self, X: Any) -> np.ndarray:
        """The leaf of each row, as numbered in `summary`.

        Args:
            X: a table whose columns match by name, an array, or an Experiment.

        Example:
            >>> experiment = nct.simulate()[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(experiment)
            >>> set(policy.apply(experiment)) == set(policy.summary().node)
            True
        """
        return self.result.route(X)[0]

    def predict(self, X: Any) -> pd.Series:
        """Each row's probability of treatment under the rule.

        Args:
            X: a table whose columns match by name, an array, or an Experiment. If the rule uses
                `in_degree`, a table needs that column.

        Example:
            >>> experiment = nct.simulate(true_effects={"treatment": 2})[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25, random_state=0).fit(experiment)
            >>> round(float(policy.predict(experiment).mean()), 6)
            0.25
        """
        leaf, index = self.result.route(X)
        return pd.Series(self._nodes.probability[leaf], index=index, name="probability")

    def summary(self) -> pd.DataFrame:
        """A row per leaf, the most treated first.

        `share` is the leaf's share of the units, and `probability` how many of them to treat.
        `direct`, `sent` and `net` are what treating one of them gains that unit, those who named
        it, and both: measured on the held-out clusters, at the experiment's own coverage.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate()[0])
            >>> list(policy.summary())[:5]
            ['node', 'rule', 'share', 'probability', 'direct']
        """
        view = self.result.view
        leaves = np.flatnonzero(view.is_leaf)
        leaves = leaves[np.argsort(-self._nodes.probability[leaves], kind="stable")]
        columns = {
            "node": leaves,
            "rule": [view.rules[node] for node in leaves],
            "share": self._nodes.share[leaves],
            "probability": self._nodes.probability[leaves],
        }
        for number, effect in enumerate(view.effects):
            columns[effect] = view.estimates.estimate[leaves, number]
            columns[f"{effect}_std_error"] = view.estimates.std_error[leaves, number]
        if self.fit_params["cost"] is not None:
            columns["cost_share"] = self._nodes.cost_share[leaves]
        return pd.DataFrame(columns | {"n_estimation": view.estimates.n[leaves]})

    def value(self, level: float = 0.95) -> pd.DataFrame:
        """What the rule adds to the mean outcome on the held-out clusters, a row per rival.

        `against` is `"random"` allocation of the same share, treating `"nobody"`, or treating the
        same share of the `"most_named"`. With costs, the rivals spend as much as the rule. A
        rival that the experiment hardly tried, as nobody in a dense network, has only a `note`.

        Args:
            level: of the intervals.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate()[0])
            >>> policy.value().against.tolist()
            ['random', 'nobody', 'most_named']
        """
        check_share("level", level)
        self.result  # noqa: B018  (refuses a policy that is not fitted)
        figures = inference_columns(self._value, level)
        table = pd.DataFrame(
            {"against": self._against, **figures, "note": note_column(self._value)}
        )
        table.loc[list(map(untried, table.itertuples())), list(figures)] = np.nan
        return table

    def gain_curve(
        self, experiment: Experiment, *, budgets: Sequence[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`value` for the best rule at each budget, all on this fit's split of the clusters.

        `spent` is how much of the whole cost that rule uses, and `treated` its share of the units.

        Args:
            experiment: the one that was fitted.
            budgets: by default 0.1, 0.2, ..., 0.9, and this fit's.
            level: of the intervals, each on its own.

        Example:
            >>> experiment = nct.simulate()[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(experiment)
            >>> policy.gain_curve(experiment, budgets=[0.2, 0.4]).budget.unique().tolist()
            [0.2, 0.4]
        """
        self.result.check_fitted_on(experiment, "gain_curve")
        params: dict[str, Any] = self.fit_params | {"random_state": self.random_state_}
        # A saved fit keeps only descriptions of these two, which set_params can give again.
        if isinstance(params["cost"], str) and params["cost"] == UNSAVED_COST:
            params["cost"] = self.cost
        if isinstance(params["outcome_model"], str):
            params["outcome_model"] = self.outcome_model
        if budgets is None:
            budgets = sorted({*(tenths / 10 for tenths in range(1, 10)), params["budget"]})
        if np.ndim(budgets) != 1 or not len(budgets):
            raise InputError(
                f"budgets must be a list of shares, such as [0.2, 0.4]; not {budgets!r}."
            )
        tables = []
        for budget in budgets:
            other: Any = type(self)(**params | {"budget": budget})
            with catch_warnings(action="ignore", category=DataWarning):  # the fit has given them
                other.fit(experiment, discovery=self.discovery_clusters_)
            leaves = other.summary()
            treated = float(leaves["share"] @ leaves["probability"])
            spent = float(leaves.get("cost_share", leaves["share"]) @ leaves["probability"])
            tables.append(other.value(level).assign(budget=budget, spent=spent, treated=treated))
        table = pd.concat(tables, ignore_index=True)
        return table[["budget", "spent", "treated", *table.columns[:-3]]]
