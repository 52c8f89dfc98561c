"""The methods: scalar code that runs on the driver and never sees an array."""

from dmincos.solvers.mincos.methods.abbmin import ABBmin
from dmincos.solvers.mincos.methods.base import Method
from dmincos.solvers.mincos.methods.conjugate import Conjugate
from dmincos.solvers.mincos.methods.mincos import MinCos
from dmincos.solvers.mincos.methods.relaxed import Random
from dmincos.solvers.mincos.methods.stea import Stea1, Stea2

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Conjugate, MinCos, Random, ABBmin, Stea1, Stea2)}
