"""The calls describe themselves to editors, `help()` and type checkers."""

import dataclasses
import doctest
import inspect
import re
import typing

import numpy as np
import pytest

import dmincos
from dmincos.options import Options

CALLS = [
    call
    for call in (getattr(dmincos, name) for name in dmincos.__all__)
    if inspect.isfunction(call) and call.__module__.startswith("dmincos.calls.")
]
every_call = pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)


def test_there_are_twelve():
    assert len(CALLS) == 12


@every_call
def test_every_parameter_is_named_typed_and_documented(call):
    parameters, hints = inspect.signature(call).parameters, typing.get_type_hints(call)
    assert all(each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in parameters.values())
    assert hints.keys() == {*parameters, "return"} and typing.Any not in hints.values()
    assert getattr(dmincos, hints["return"].__name__) is hints["return"]
    sections = dict(re.findall(r"(?ms)^(\w+)\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(call)))
    assert {"Parameters", "Returns", "Raises", "Examples"} <= sections.keys()
    listed = [name for line in re.findall(r"(?m)^\w[\w, ]*", sections["Parameters"]) for name in line.split(",")]
    assert sorted(map(str.strip, listed)) == sorted(parameters)
    assert sections["Returns"].split()[0] == hints["return"].__name__


@every_call
def test_examples_run(call):
    outcome = doctest.testmod(inspect.getmodule(call))
    assert outcome.attempted and not outcome.failed


@every_call
def test_the_defaults_shown_are_those_used_and_none_stands_for_them(call):
    parameters = inspect.signature(call).parameters
    used = dataclasses.asdict(Options()) | {"method": "conjugate"}
    shown = {name: each.default for name, each in parameters.items() if name in used}
    assert shown.pop("rtol", None) in (None, Options().goal.residual)
    assert call is not dmincos.sparse_inverse or shown.pop("maxiter") == 10
    assert call is not dmincos.sample or shown.pop("seed") is None
    assert shown == {name: used[name] for name in shown}
    required = [[0, 1] for each in parameters.values() if each.default is each.empty][1:]
    assert call(np.eye(2), *required, **dict.fromkeys(shown)).__class__ is typing.get_type_hints(call)["return"]


@every_call
def test_an_unknown_option_gets_a_suggestion(call):
    with pytest.raises(dmincos.InputError, match="'sead' is not an option of this call; did you mean 'seed'"):
        call(np.eye(2), sead=1)
    with pytest.raises(dmincos.InputError, match="'zzz' is not an option of this call; it takes .*seed"):
        call(np.eye(2), zzz=1)
