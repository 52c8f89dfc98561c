"""A finite automaton that vouches for lines of numbers, so that SciPy's fast but lenient parser can read them."""

from __future__ import annotations

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_REJECT, _LINE_START = 0, 1
LINE_START = 256 * _LINE_START  # as the table has it
_DIGITS, _BLANKS = b"0123456789", b" \t"
_COMPILE_ABOVE = 2_000_000  # bytes that Python scans in the time Numba takes to load


@functools.cache
def transitions(indices: int, has_value: bool) -> np.ndarray:
    """table[256·state + byte] is 256 times the next state, for blank lines and lines of indices and a value."""
    rows = [np.zeros(256, np.uint16), np.zeros(256, np.uint16)]

    def state() -> int:
        rows.append(np.zeros(256, np.uint16))
        return len(rows) - 1

    def link(sources: tuple[int, ...], characters: bytes, target: int) -> None:
        for source in sources:
            rows[source][list(characters)] = 256 * target

    before = _LINE_START
    for field in range(indices):
        index = state()
        link((before,), _BLANKS, before)
        link((before, index), _DIGITS, index)
        complete: tuple[int, ...] = (index,)
        if has_value or field < indices - 1:
            before = state()
            link((index,), _BLANKS, before)
    if has_value:
        sign, whole, bare_point, fraction, mark, exponent_sign, exponent = (state() for _ in range(7))
        link((before,), _BLANKS, before)
        link((before,), b"-", sign)
        link((before, sign, whole), _DIGITS, whole)
        link((before, sign), b".", bare_point)
        link((whole,), b".", fraction)
        link((bare_point, fraction), _DIGITS, fraction)
        link((whole, fraction), b"eE", mark)
        link((mark,), b"+-", exponent_sign)
        link((mark, exponent_sign, exponent), _DIGITS, exponent)
        complete = whole, fraction, exponent
    after, carriage_return = state(), state()
    link((*complete, after), _BLANKS, after)
    link((*complete, after), b"\r", carriage_return)
    link((*complete, after, carriage_return, _LINE_START), b"\n", _LINE_START)
    return np.concatenate(rows)


def _scan(table: Any, text: Any) -> int:
    """The offset of the first byte that does not fit, or -1."""
    state = LINE_START
    for offset in range(len(text)):
        state = table[state + text[offset]]
        if state == _REJECT:
            return offset
    return -1


def _fits(table: np.ndarray, text: np.ndarray, starts: np.ndarray) -> bool:
    """`_scan` on four pieces at once, which hides the latency of its lookups."""
    a = b = c = d = np.uint64(LINE_START)
    common = np.diff(starts).min()
    first, second, third, fourth = text[starts[0] :], text[starts[1] :], text[starts[2] :], text[starts[3] :]
    for k in range(np.uint64(common)):
        a, b = np.uint64(table[a + first[k]]), np.uint64(table[b + second[k]])
        c, d = np.uint64(table[c + third[k]]), np.uint64(table[d + fourth[k]])
    for piece, state in enumerate((a, b, c, d)):
        for byte in text[starts[piece] + common : starts[piece + 1]]:
            state = np.uint64(table[state + byte])
        if state == _REJECT:
            return False
    return True


@functools.cache
def _compiled() -> tuple[Any, Any]:
    from dmincos.kernels.compiling import compiled

    return compiled(_scan), compiled(_fits)


def prepare(size: int) -> None:
    """Load what a file of this size will need."""
    if size >= _COMPILE_ABOVE:
        _compiled()[1](transitions(0, has_value=True), np.frombuffer(b"\n", np.uint8), np.zeros(5, int))


def first_fault(data: bytes, start: int, indices: int, has_value: bool) -> int:
    """The offset of the first byte from `start` that breaks the grammar, or -1. `data` ends in a newline."""
    table = transitions(indices, has_value)
    if len(data) < _COMPILE_ABOVE:
        fault = _scan(table.tolist(), data[start:])
    else:
        scan, fits = _compiled()
        text, threads = np.frombuffer(data, np.uint8), min(os.cpu_count() or 1, 8)
        guesses = np.linspace(start, len(data) - 1, 4 * threads + 1).astype(int)
        cuts = np.array([start, *(data.index(b"\n", guess) + 1 for guess in guesses[1:])])
        with ThreadPoolExecutor(threads) as pool:
            is_clean = all(pool.map(lambda k: fits(table, text, cuts[4 * k : 4 * k + 5]), range(threads)))
        fault = -1 if is_clean else scan(table, text[start:])
    return fault if fault < 0 else start + fault
