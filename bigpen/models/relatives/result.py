"""The result of `relatives`."""

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import counted
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import decision_summary
from bigpen.report.page import Plot, Table
from bigpen.report.structure import DEGREES, KINSHIP, degrees_of

# With fewer variants, chance gives some pairs of a large cohort the kinship of the third degree.
_FEW_VARIANTS = 10_000


class Relatives(Result):
    """Related pairs of samples, and their families.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).binomial(2, 0.3, (4, 10_000))
    >>> X[2] = X[0]
    >>> kin = bp.relatives(X)
    >>> kin.families().values.tolist(), kin.unrelated().values.tolist()
    ([1, 2, 1, 3], [True, True, False, True])
    """

    method = "relatives"

    def table(self) -> pd.DataFrame:
        """A row for each related pair, the closest first.

        ``ibs0`` is the share of variants at which the two have no allele in common. It is near 0
        for a parent and child, and not for siblings.
        """
        data, ids = self.dataset, self.dataset.indexes["sample"]
        columns = {"sample_1": ids[data["first"].values], "sample_2": ids[data["second"].values]}
        table = pd.DataFrame(columns | {name: data[name].values for name in ("kinship", "ibs0")})
        return table.sort_values("kinship", ascending=False, kind="stable", ignore_index=True)

    def families(self) -> xr.DataArray:
        """A number for each sample, for `cv_groups`. Relatives of relatives share it too."""
        return self.dataset.family

    def unrelated(self) -> xr.DataArray:
        """True for a large set of samples of which no two are related, and to which none can be
        added."""
        return self.dataset.unrelated

    def _title(self) -> str:
        return "Relatives"

    def _summary(self) -> dict[str, str]:
        data = self.dataset
        least, sizes = data.attrs["settings"]["min_kinship"], np.bincount(data.family.values)
        pairs = f"{data.sizes['pair']:,} with a kinship of {least:g} or more"
        tally = np.bincount(degrees_of(data.kinship.values), minlength=len(DEGREES))
        if kinds := [f"{k:,} {name}" for name, k in zip(DEGREES, tally, strict=True) if k]:
            pairs += f": {', '.join(kinds)}"
        return {
            "Data": f"{counted(data.sizes['sample'], 'sample')} × "
            f"{counted(data.attrs['variants'], 'variant')}",
            "Pairs": pairs,
            "Families": f"{np.sum(sizes > 1):,} with several samples; the largest has "
            f"{sizes.max():,}",
            "Unrelated": counted(int(data.unrelated.sum()), "sample"),
        } | decision_summary(data)

    def _notes(self) -> list[str]:
        notes = []
        if self.dataset.attrs["variants"] < _FEW_VARIANTS:
            notes.append(
                "With so few variants, unrelated samples can look like distant relatives. If the "
                "families are too large, raise min_kinship."
            )
        return notes + super()._notes()

    def _tables(self) -> dict[str, Table]:
        note = "ibs0 is near 0 for a parent and child, and not for siblings."
        labels = self.dataset[["family", "unrelated"]].to_dataframe()
        return {
            "related_pairs": Table("Related pairs", self.table(), note),
            "family_labels": Table("Families", labels, is_folded=True),
        }

    def _plots(self) -> dict[str, Plot]:
        return {"kinship": KINSHIP} if self.dataset.sizes["pair"] else {}
