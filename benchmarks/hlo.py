"""Counts what a program costs a GPU, from the text of its optimised HLO.

A loop of unknown length counts as one pass and two waits, and a branch as all its sides and one
wait. A kernel moves its operands and its result, but of a table only the rows that it uses.
"""

import math
import re
from typing import NamedTuple

import numpy as np

_KERNELS = ("fusion", "copy", "sort", "custom-call")
_READS, _WRITES = ("gather", "dynamic-slice", "slice"), {"scatter": 2, "dynamic-update-slice": 1}
_INSTRUCTION = re.compile(r"%(\S+) = (.*?[\]})]) ([a-z-]+)\(([^)]*)\)")


class Instruction(NamedTuple):
    name: str
    size: int
    operation: str
    operands: list[str]
    line: str


def _parsed(line):
    name, shapes, operation, operands = _INSTRUCTION.search(line).groups()
    size = sum(
        max(int(bits or 8) // 8, 1) * math.prod(map(int, re.findall(r"\d+", lengths)))
        for bits, lengths in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    )
    return Instruction(name, size, operation, re.findall(r"%([\w.-]+)", operands), line)


def _fusion_bytes(body):
    """What a fused computation reads of its parameters, and writes."""

    def read(value):
        users = [user for user in body.values() if value.name in user.operands]
        return min(sum(read_by(user, value) for user in users), value.size)

    def read_by(user, value):
        if user.operation == "bitcast":
            return read(user)
        if user.operands[0] != value.name or user.operation not in (*_READS, *_WRITES):
            return value.size
        return user.size if user.operation in _READS else 0

    def written(value):
        if value.operation in ("tuple", "bitcast"):
            return sum(written(body[name]) for name in value.operands)
        in_place = value.operation in _WRITES
        return body[value.operands[_WRITES[value.operation]]].size if in_place else value.size

    (root,) = (value for value in body.values() if "ROOT" in value.line.partition("%")[0])
    return written(root) + sum(read(x) for x in body.values() if x.operation == "parameter")


def counts(text):
    """The launches, the waits for the host and the bytes moved, of a whole program."""
    blocks = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: {x.name: x for x in map(_parsed, lines.splitlines())} for name, lines in blocks}

    def of_computation(name):
        return sum((of_instruction(x, bodies[name]) for x in bodies[name].values()), np.zeros(3))

    def of_instruction(value, body):
        called = [name for name in re.findall(r"%([\w.-]+)", value.line) if name in bodies]
        if value.operation == "fusion":
            return np.array([1, 0, _fusion_bytes(bodies[called[0]])])
        if value.operation in _KERNELS:
            # A library's call also returns its workspace, as the last part of a tuple.
            workspace = re.search(r", s8\[(\d+)\]\{0\}\) custom-call", value.line)
            moved = value.size + sum(body[name].size for name in value.operands)
            return np.array([1, 0, moved - int(workspace[1] if workspace else 0)])
        if value.operation not in ("while", "conditional", "call"):
            return np.zeros(3)
        if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', value.line):
            return int(trips[1]) * of_computation(re.search(r"body=%([\w.-]+)", value.line)[1])
        waits = {"while": 2, "conditional": 1, "call": 0}[value.operation]
        return sum(map(of_computation, called), np.array([0.0, waits, 0]))

    return of_computation(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1])
