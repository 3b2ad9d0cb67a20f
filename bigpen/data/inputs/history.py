"""What reading the files found out, which travels with the matrix until a call gives it a use."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from bigpen.data.inputs.decisions import Step

# JSON text, since that is the one kind of attribute that every file format keeps.
_ATTRIBUTE = "bigpen_history"


@dataclass(frozen=True)
class History:
    flow: list[Step] = field(default_factory=list)
    missing_words: dict[str, list[str]] = field(default_factory=dict)  # by sample column
    declared: list[str] = field(default_factory=list)  # columns whose codes the user has stated

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "History":
        return cls(**json.loads(attrs.get(_ATTRIBUTE, "{}")))

    def attrs(self) -> dict[str, str]:
        return {_ATTRIBUTE: json.dumps(asdict(self))}

    def reaching(self, count: int, source: str = "X") -> "History":
        """With a flow that ends in this many samples, whatever was done to the array since."""
        if not self.flow or self.flow[-1]["left"] < count:
            return replace(self, flow=[Step(left=count, why=f"in {source}")])
        return self.leaving(count, "not selected")

    def joining(self, table: str, shared: int, only_there: int) -> "History":
        """After a table was joined. The flow starts with the samples of either file."""
        flow, first = self.flow, self.flow[0]
        if len(flow) == 1 and only_there:
            either = Step(left=first["left"] + only_there, why=f"{first['why']} or {table}")
            flow = [either, Step(left=first["left"], why=f"not {first['why']}")]
        return replace(self, flow=flow).leaving(shared, f"not in {table}")

    def leaving(self, count: int, why: str) -> "History":
        if count == self.flow[-1]["left"]:
            return self
        return replace(self, flow=[*self.flow, Step(left=int(count), why=why)])

    def noting(self, missing_words: Mapping[str, list[str]], declared: list[str]) -> "History":
        words = dict(self.missing_words)
        for name, own in missing_words.items():
            words[name] = list(dict.fromkeys([*words.get(name, []), *own]))
        return replace(self, missing_words=words, declared=sorted({*self.declared, *declared}))


@dataclass(frozen=True)
class ColumnOrigin:
    """What is known of one column beside its values. A Series holds it in ``attrs["origin"]``."""

    is_declared: bool = False
    is_case_control: bool = False  # 1 and 2, and perhaps 0, in a table of PLINK
    missing_words: tuple[str, ...] = ()
