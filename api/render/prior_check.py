"""The answer to `check --prior`."""

from __future__ import annotations

import numpy as np

from driftline.render import plots, text
from driftline.render.charts import Panel
from driftline.render.groups import PATHS, Groups, arrays_of, filled, labelled
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, by_key
from driftline.results.kinds import PriorCheckRecord


class PriorCheck(Result):
    """Data simulated from the priors, against the real data. It is `plausible` if they cover it.

    `draws[name]` is shaped (data set, row, *shape), and `features` are the figures compared.
    """

    record: PriorCheckRecord

    def _text(self) -> str:
        heading = f"prior predictive check, seed {self.seed}"
        return f"{heading}\n\n{text.table(self.columns(), left=2)}\n\n{self.conclusion}"

    def columns(self, as_text: bool = False) -> Columns:
        columns = by_key(self.features)
        return columns | {"outside": np.where(columns["outside"], "yes", "no")}

    def panels(self) -> list[Panel]:
        return plots.replications(self.draws, self.record, "C0", "from the priors")

    def answer(self) -> Answer:
        return Answer(self.conclusion, tables=[self.columns()])

    def sections(self) -> list[Section]:
        words = "The data, over 90% of the data simulated from the priors at each row."
        return [Section("Prior predictive check", words, self.panels())]

    def groups(self) -> Groups:
        one_chain = {name: values[None] for name, values in self.draws.items()}
        own = {"prior_predictive": labelled(one_chain, PATHS, self.time[: self.rows])}
        return filled(own) | super().groups()

    def restore(self, groups: Groups) -> None:
        super().restore(groups)
        one_chain = arrays_of(groups.get("prior_predictive"))
        self.record.draws = {name: values[0] for name, values in one_chain.items()}
