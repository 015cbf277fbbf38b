"""The record of a solve's passes."""

import math
from typing import NamedTuple


class Pass(NamedTuple):
    """One solve on one mesh, and what was done next."""

    elements: int
    points: int
    arcs: int
    objective: float
    estimate: float
    seconds: float
    verdict: str


class History(tuple[Pass, ...]):
    """The passes of a solve. It prints as a table."""

    __slots__ = ()
    HEADING = "pass  elements   points  arcs             objective   estimate  seconds  verdict"

    def __repr__(self) -> str:
        return "\n".join([self.HEADING, *(line(k, row) for k, row in enumerate(self, start=1))])


def line(number: int, row: Pass) -> str:
    estimate = "-" if math.isnan(row.estimate) else f"{row.estimate:.1e}"
    return (
        f"{number:4}  {row.elements:8}  {row.points:7}  {row.arcs or '-':>4}"
        f"  {row.objective:20.13g}  {estimate:>9}  {row.seconds:7.3f}  {row.verdict}"
    )
