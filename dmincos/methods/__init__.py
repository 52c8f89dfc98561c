"""The methods: scalar code that runs on the driver and never sees an array."""

from dmincos.methods.abbmin import ABBmin
from dmincos.methods.base import Method
from dmincos.methods.conjugate import Conjugate
from dmincos.methods.mincos import MinCos
from dmincos.methods.relaxed import Random
from dmincos.methods.stea import Stea1, Stea2

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Conjugate, MinCos, Random, ABBmin, Stea1, Stea2)}
