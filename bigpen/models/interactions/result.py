"""The results of `interactions` and `discover_interactions`."""

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted
from bigpen.data.inputs.input_types import MatrixLike
from bigpen.data.labelled import Labelled
from bigpen.families.registry import family_of
from bigpen.models.interactions.comparison import comparison_table
from bigpen.models.interactions.items import items_present
from bigpen.models.results.base import Result
from bigpen.models.results.path_result import At
from bigpen.models.results.predictor_result import PredictorResult
from bigpen.models.results.summaries import cohort_summary
from bigpen.report.hazard_ratio import LEAST_GROUP, hazard_ratio
from bigpen.report.interactions import carriers, members, term_plots
from bigpen.report.page import Plot, Table
from bigpen.report.path_plots import METRICS

_VALIDITY = (
    "Only the held-out p-values, whose names begin with test_, are valid after selection. test_p "
    "tests a combination's association with the outcome, which one of its items may explain."
)
_INTERACTION = " test_interaction_p tests whether it adds to its items' additive model."
_COMPARISON = (
    "The scores are from folds that played no part in choosing λ. gain is against no terms. A "
    "positive gain is better, and one within two standard errors of zero may be chance."
)


class Interactions(PredictorResult):
    """What `bigpen.interactions` returns: a lasso path over combinations of items.

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.random((200, 4)) < 0.5, columns=[*"abcd"])
    >>> outcome = bp.Linear(3 * (X.a & X.b) + rng.standard_normal(200))
    >>> bp.interactions(X, outcome, max_terms=3).selected().index[0]
    'a * b'
    """

    method = "interactions"

    def coef(self, at: At = None) -> pd.Series:
        """The nonzero coefficients by term, the largest first.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return self.selected(at).coef

    def selected(self, at: At = None) -> pd.DataFrame:
        """The nonzero terms. ``aliases`` lists up to ten others that cover the same samples.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data, order = self.dataset, self._ranked(at)
        columns = {
            "coef": data.coef.values[self._position(at), order],
            "order": data.active_order.values[order],
            "carriers": carriers(data)[order].sum(axis=1),
            "entered_at": self._entered_at(order),
            "aliases": data.active_aliases.values[order],
        }
        return pd.DataFrame(columns, pd.Index(data.active_name.values[order], name="term"))

    def comparison(self) -> pd.DataFrame:
        """How well combinations, single items and no terms predict. It needs ``nested=True``.

        Each model has the covariates, and is scored on folds that played no part in choosing its λ.
        ``terms`` is its mean size in those folds. ``gain`` is how much better it scores than no
        terms, and ``gain_over_single`` than single items. Each has a rough standard error. For a
        time to an event, the deviance is −2 times the log partial likelihood per sample.
        """
        if "compared_score" not in self.dataset:
            raise InputError("This fit has no comparison of models. Fit it with nested=True.")
        return comparison_table(self.dataset)

    def _entered_at(self, active: np.ndarray) -> np.ndarray:
        """A path of events has a point where each term enters, at which it is still zero."""
        data = self.dataset
        if data.attrs["solver"] != "events":
            return super()._entered_at(active)
        before = np.append(self.lambda_max, data.lambda_.values)
        return before[np.argmax(data.coef.values[:, active] != 0, axis=0)]

    def _ranked(self, at: At) -> np.ndarray:
        coef = self.dataset.coef.values[self._position(at)]
        return np.argsort(-abs(coef), kind="stable")[: np.count_nonzero(coef)]

    def _new_matrix(self, X: MatrixLike, *arguments: object) -> Labelled:
        clinical = [name for name in pd.unique(self.dataset.item_column.values) if name]
        return super()._new_matrix(X, clinical, *arguments)

    def _feature_link(self, matrix: Labelled, position: int) -> np.ndarray:
        coef, own = self.dataset.coef.values[position], members(self.dataset)
        items = np.unique([item for term in np.flatnonzero(coef) for item in own[term]]).astype(int)
        present, link = items_present(self.dataset, items, matrix), np.zeros(matrix.samples.size)
        for term in np.flatnonzero(coef):
            link += coef[term] * present[np.searchsorted(items, own[term])].all(axis=0)
        return link

    def _title(self) -> str:
        return f"Combinatorial interactions, {self._family()} outcome"

    def _summary(self) -> dict[str, str]:
        summary = super()._summary()
        summary["Data"] += _items(self)
        summary["Reads"] = f"{self.sweeps} searches, {self.passes:.1f} passes over the matrix"
        if "compared_score" not in self.dataset:
            return summary
        own, metric = self.comparison().loc["combinations"], METRICS[self.dataset.attrs["metric"]]
        gains = (
            f"gain {own.gain:+.2g} ± {own.gain_se:.2g} in {metric} over no terms, and "
            f"{own.gain_over_single:+.2g} ± {own.gain_over_single_se:.2g} over single items"
        )
        first, *others = summary.items()
        return dict([first, ("Combinations", gains), *others])

    def _size(self, position: int) -> str:
        return counted(int(self.dataset.n_features[position]), "term")

    def _tables(self) -> dict[str, Table]:
        note = "These terms were chosen on these samples, so their curves overstate their effects."
        tables = {"selected": Table(f"Terms at λ = {self.lambda_at():.4g}", self.selected(), note)}
        if "compared_score" in self.dataset:
            tables["comparison"] = Table("Do combinations help?", self.comparison(), _COMPARISON)
        return tables | super()._tables()

    def _plots(self) -> dict[str, Plot]:
        return super()._plots() | term_plots(self.dataset, self._ranked(None))


class Discovery(Result):
    """Candidate combinations, with their tests on held-out samples.

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.random((200, 4)) < 0.5, columns=[*"abcd"])
    >>> outcome = bp.Linear(3 * (X.a & X.b) + rng.standard_normal(200))
    >>> bp.discover_interactions(X, outcome, runs=4, max_terms=3).table().index[0]
    'a * b'
    """

    method = "discover_interactions"

    def table(self) -> pd.DataFrame:
        """The candidates, ranked by their p-value in the training samples.

        Only the columns that begin with ``test_``, from the held-out samples, are valid after
        selection. ``test_p`` tests a term's association with the outcome, and
        ``test_interaction_p`` tests it against its items' additive model. Each has a Bonferroni
        correction for the table's rows. For a time to an event, ``test_hazard_ratio`` compares the
        carriers with all others, without covariates, and ``test_low`` and ``test_high`` are its 95%
        interval. ``item_ranks`` says when each item enters the path of single items.
        `bigpen.discover_interactions` has an example.
        """
        data, has = self.dataset, carriers(self.dataset)
        test, ranks = data.is_held_out.values, data.item_rank.values
        columns = {"test_carriers": has[:, test].sum(axis=1)}
        for name in "test_p", "test_interaction_p":
            if name in data:  # results of the first releases lack the second
                columns[name] = data[name].values
                columns[f"{name}_bonferroni"] = np.minimum(data[name].values * len(has), 1)
        if "event" in data:
            ratios = [hazard_ratio(data, own & test, ~own & test, is_held_out=True) for own in has]
            names = "test_hazard_ratio", "test_low", "test_high"
            columns |= dict(zip(names, np.reshape(ratios, (-1, 3)).T, strict=True))
        columns |= {
            "lr_p": data.lr_p.values,
            _marginal_name(data): data.marginal_p.values,
            "occurrences": data.occurrences.values,
            "carriers": has[:, ~test].sum(axis=1),
            "item_ranks": [
                " ".join(str(rank or "NA") for rank in ranks[own]) for own in members(data)
            ],
            "aliases": data.active_aliases.values,
        }
        table = pd.DataFrame(columns, pd.Index(data.active_name.values, name="term")).iloc[
            self._ranked()
        ]
        table.attrs["note"] = self._validity()
        return table

    def _validity(self) -> str:
        return _VALIDITY + (_INTERACTION if "test_interaction_p" in self.dataset else "")

    def _ranked(self) -> np.ndarray:
        return np.argsort(self.dataset.marginal_p.values, kind="stable")

    def _title(self) -> str:
        return (
            "Discovery of interactions"
            + " (shuffled control)" * self.dataset.attrs["settings"]["shuffle"]
        )

    def _summary(self) -> dict[str, str]:
        summary, table, settings = (
            cohort_summary(self.dataset),
            self.table(),
            self.dataset.attrs["settings"],
        )
        summary["Data"] += _items(self)
        held_out = int(self.dataset.is_held_out.sum())
        tested = int(table.test_carriers.between(1, held_out - 1).sum())
        few = int(table.test_carriers.between(1, LEAST_GROUP - 1).sum())
        testable = f"{tested} of {len(table)} have carriers and others among the held-out samples"
        if tested < len(table):
            testable += f", so {len(table) - tested} could not be tested"
        if few:
            testable += f"; {few} of those tested have under {LEAST_GROUP}, which tells little"
        summary |= {
            "Candidates": (
                f"{len(table)}, each kept by at least {settings['min_runs']} of {settings['runs']} "
                "runs"
            ),
            "Tested": testable,
            "Confirmed": f"{np.sum(table.test_p_bonferroni < 0.05)} on {held_out} "
            "held-out samples, at a Bonferroni p below 0.05",
        }
        if "test_interaction_p" in table:
            summary["Interactions"] = (
                f"{np.sum(table.test_interaction_p_bonferroni < 0.05)} beyond their items' "
                "additive model, by the same rule"
            )
        return summary | {"Caution": "only the held-out p-values are valid after selection"}

    def _notes(self) -> list[str]:
        return [self._validity(), *super()._notes()]

    def _tables(self) -> dict[str, Table]:
        note = (
            "lr_p compares the term with its items' additive model. It and the rank are from the "
            "training samples."
        )
        return {"selected": Table("Candidates", self.table(), note)}

    def _plots(self) -> dict[str, Plot]:
        return term_plots(self.dataset, self._ranked())


def _items(result: Result) -> str:
    order = result.dataset.attrs["settings"]["max_order"]
    return (
        f"; {counted(result.dataset.attrs['items'], 'item')}, in terms of "
        f"{f'up to {order}' if order else 'any order'}"
    )


def _marginal_name(dataset: xr.Dataset) -> str:
    family = family_of(dataset)
    return "logrank_p" if family.is_survival and not family.has_competing_events else "marginal_p"
