"""What the certificate tells the user."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Check(NamedTuple):
    """One condition of an optimum, with its `name`, and the `value` that must keep to `limit`.

    If it fails, `where` and `advice` say where and what to try.
    """

    name: str
    value: float
    limit: float
    where: str = ""
    advice: str = ""

    @property
    def holds(self) -> bool:
        """Whether the value is within the limit."""
        return bool(self.value <= self.limit)

    def complaint(self) -> str:
        """The failure as a sentence, with the advice."""
        place = f" {self.where}" if self.where else ""
        return (
            f"The check {self.name!r} fails, with {self.value:.1e} against {self.limit:.1e}"
            f"{place}. {self.advice}"
        )


@dataclass(frozen=True)
class Certificate(Sequence[Check]):
    """The `checks` behind "optimal", as a sequence of `Check`.

    It prints as a table. `undetermined` names the variables that can change at no cost.
    """

    checks: tuple[Check, ...]
    undetermined: tuple[str, ...] = ()

    @property
    def holds(self) -> bool:
        """Whether every check holds."""
        return all(check.holds for check in self.checks)

    @property
    def unique(self) -> bool:
        """Whether no other optimum was seen next to this one."""
        return not self.undetermined

    def __getitem__(self, index: Any) -> Any:
        return self.checks[index]

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def __len__(self) -> int:
        return len(self.checks)

    def __repr__(self) -> str:
        lines = [f"{'check':24}{'value':>9}{'limit':>10}  holds"]
        for check in self.checks:
            verdict = "yes" if check.holds else f"NO {check.where}".rstrip()
            lines.append(f"{check.name:24}{check.value:9.1e}{check.limit:10.1e}  {verdict}")
        # The later failures mostly follow from the first.
        lines += [check.advice for check in self.checks if not check.holds][:1]
        if self.undetermined:
            lines.append(f"Not unique in {', '.join(map(repr, self.undetermined))}.")
        return "\n".join(lines)
