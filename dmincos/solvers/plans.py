"""A plan is a program of steps with what probes say of it. Each kind of M has a planner."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.errors import FAULTS, MAXITER, STALLED
from dmincos.steps import Program, Round, Step

PROBES = 32  # one panel
PROVES_AN_INVERSE = 0.99  # a residual ‖I − A·X‖ below 1, with a margin for the probes


def probes(n: int, rng: np.random.Generator, count: int = PROBES) -> np.ndarray:
    """Columns v over which ‖E·v‖² averages to ‖E‖²: exactly, if there are few enough unknowns."""
    if n <= PROBES:
        return math.sqrt(n) * np.eye(n)
    return 2.0 * rng.integers(0, 2, (n, count), dtype=np.int8) - 1


class Obstacle(NamedTuple):
    """What keeps an answer from improving. With no `name`, it is only rounding."""

    name: str = ""
    cause: str = ""


STEP_LIMIT = Obstacle(MAXITER)


@dataclass(frozen=True)
class Plan:
    """A program with its estimated history. `status` is empty if the program is expected to meet the target."""

    program: Program = ()
    history: list[Accuracy] = field(default_factory=list)
    status: str = ""
    attainable: float = 1.0  # if below 1, probes have shown an inverse; and if `on_bound`, to this rtol
    cause: str = ""
    on_bound: bool = (
        False  # rounding holds the residual up, so the error alone counts. Later rounds use extended precision
    )

    @classmethod
    def unstarted(cls, n: int) -> Plan:
        return cls((), [Accuracy(math.sqrt(n), 1.0)])

    @classmethod
    def of_one_step(cls, n: int) -> Plan:
        """The plan for a system that solves by its own means, once A is known to have an inverse."""
        return cls((Round((Step(),)),), cls.unstarted(n).history * 2, attainable=0.5)

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def is_stuck(self) -> bool:
        """Whether no residual so far is below 1, where it would prove that A has an inverse."""
        return not min([self.attainable, *(entry.residual for entry in self.history)]) < PROVES_AN_INVERSE

    @property
    def is_hopeless(self) -> bool:
        """The matrix, rather than the tolerance or the step limit, is at fault."""
        return self.status in FAULTS or (self.is_at_floor and self.is_stuck)

    @property
    def is_at_floor(self) -> bool:
        return self.status == STALLED

    @property
    def obstacle(self) -> Obstacle:
        return Obstacle() if self.is_at_floor and not self.is_stuck else Obstacle(self.status, self.cause)

    def at_floor(self) -> Plan:
        """This plan, where rounding keeps a longer one from gaining."""
        return replace(self, status=STALLED)

    def stopped_by(self, obstacle: Obstacle) -> Plan:
        return replace(self, status=obstacle.name, cause=obstacle.cause)

    def to_json(self) -> list[Any]:
        """The plan as a store records it: without `on_bound`, which earlier releases do not know."""
        return [[stage[:5] for stage in self.program], self.history, self.status, self.attainable]

    @classmethod
    def from_json(cls, fields: list[Any], *, on_bound: bool = False) -> Plan:
        program = (Round.from_json(stage)._replace(precise=on_bound and k > 0) for k, stage in enumerate(fields[0]))
        return replace(cls(tuple(program), [Accuracy(*entry) for entry in fields[1]], *fields[2:]), on_bound=on_bound)


class Planner(ABC):
    @abstractmethod
    def plan(self, target: float) -> Plan:
        """A program whose residual should be at most `target`."""

    @abstractmethod
    def tightened(self, plan: Plan, shortfall: float) -> Plan:
        """A longer plan, after a sweep missed by this factor."""

    def beyond_floor(self, plan: Plan) -> Plan:
        """A plan `on_bound` for the whole inverse, in place of one that rounding has stopped, if there is any."""
        return plan
