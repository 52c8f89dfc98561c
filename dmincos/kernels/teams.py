"""Several threads inside one kernel, which share out its steps without returning to Python.

All run the same code, and count its steps alike. A thread takes the next step that is free, and first waits for the
stage before it to end. So it waits only for steps that are under way: a thread that starts late is not missed.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dmincos import interrupts
from dmincos.kernels.compiling import inlined
from dmincos.kernels.dense.addresses import at

# The shared counts, a cache line apart, and the address of the system's call that lets another thread run.
_TAKEN, _DONE, _GIVE_WAY, _SHARED = 0, 16, 32, 48
# A member's own: the step that it has taken, the first of its stage, and whether it is working on one.
_STEP, _STAGE, _IS_BUSY, _OWN = 0, 1, 2, 16
_PATIENCE = 2000  # looks at the count, after which the thread that is awaited may be waiting for this core

Member = tuple[np.ndarray, np.ndarray]


@functools.cache
def _give_way() -> int:
    call = ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
    return ctypes.cast(call, ctypes.c_void_p).value or 0


def run_as_team(threads: int, work: Callable[[Member], Any]) -> Any:
    """What the calling thread's `work` returns. It must end with `join`, after which no other thread does a step."""
    counts = np.zeros(_SHARED + threads * _OWN, np.int64)
    counts[_GIVE_WAY] = _give_way()
    for k in range(1, threads):
        interrupts.in_passing(work, (counts, counts[_SHARED + k * _OWN :]))
    return work((counts, counts[_SHARED:]))


@intrinsic
def _count_one(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "acq_rel")

    return types.int64(address), emit


@intrinsic
def _look(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", 8)

    return types.int64(address), emit


@intrinsic
def _call(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.void(address), emit


@inlined
def join(member: Member) -> None:
    """Wait for the end of all stages so far. What they wrote may then be read, if no later step overwrites it."""
    (shared, own), looks = member, 0
    while _look(at(shared, _DONE)) < own[_STAGE]:
        looks += 1
        if looks > _PATIENCE:
            _call(shared[_GIVE_WAY])


@inlined
def step_of(member: Member) -> int:
    """The member's step, counted within its stage."""
    return member[1][_STEP] - 1 - member[1][_STAGE]


@inlined
def takes_step(member: Member, count: int) -> bool:
    """Whether one of this stage's `count` steps is left, now that the member's last is done. Else it ends."""
    shared, own = member
    if own[_IS_BUSY]:
        _count_one(at(shared, _DONE))
    if own[_IS_BUSY] or not own[_STEP]:
        own[_STEP] = _count_one(at(shared, _TAKEN)) + 1
    own[_IS_BUSY] = step_of(member) < count
    if own[_IS_BUSY]:
        join(member)
    else:
        own[_STAGE] += count
    return own[_IS_BUSY] > 0
