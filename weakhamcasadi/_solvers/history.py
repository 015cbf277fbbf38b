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
        return "\n".join([self.HEADING, *(line(k, own) for k, own in enumerate(self, start=1))])


def line(number: int, own: Pass) -> str:
    estimate = "-" if math.isnan(own.estimate) else f"{own.estimate:.1e}"
    return (
        f"{number:4}  {own.elements:8}  {own.points:7}  {own.arcs or '-':>4}"
        f"  {own.objective:20.13g}  {estimate:>9}  {own.seconds:7.3f}  {own.verdict}"
    )
