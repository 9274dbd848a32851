"""What a program computes and exchanges, with loop bodies counted as often as they run.

XLA's own cost analysis counts a loop body once and a fused kernel not at all.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from jax.extend import core

_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.\-]+) .*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_COLLECTIVE = re.compile(
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-done)?\("
)
_ARRAY = re.compile(r"\b[a-z]+?(\d+)?\[([\d,]*)\]")


@dataclass(frozen=True)
class Collective:
    """One exchange between devices, and how often a program makes it."""

    kind: str
    size: int
    """Bytes that one device has when it is done."""
    repeats: int


def collectives(hlo: str) -> list[Collective]:
    """The exchanges between devices in the text of a compiled program."""
    found = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in found}

    def walk(name: str, repeats: int) -> Iterator[Collective]:
        for line in bodies[name].splitlines():
            if match := _COLLECTIVE.search(line):
                yield Collective(match[2], _bytes(match[1]), repeats)
            elif body := re.search(r" while\(.*body=(%[\w.\-]+)", line):
                yield from walk(body[1], repeats * _trip_count(line, bodies))
            elif called := re.search(r" (?:call|fusion)\(.*(?:to_apply|calls)=(%[\w.\-]+)", line):
                yield from walk(called[1], repeats)

    return list(walk(next(name for entry, name, _ in found if entry), 1))


def _bytes(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in _ARRAY.findall(shapes)
    )


def _trip_count(loop: str, bodies: dict[str, str]) -> int:
    """How often a loop runs. CPUs and GPUs record it; on TPUs it is the condition's bound."""
    count = re.search(r'known_trip_count":\{"n":"(\d+)"', loop)
    if not count and (condition := re.search(r"condition=(%[\w.\-]+)", loop)):
        count = re.search(r"constant\((\d+)\)", bodies[condition[1]])
    return int(count[1]) if count else 1


def matrix_flops(jaxpr: core.Jaxpr) -> int:
    """Multiplications and additions in matrix products and convolutions, on one device."""
    total = 0
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        if name in ("dot_general", "conv_general_dilated"):
            left, right, result = (v.aval.shape for v in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]
            if name == "dot_general":
                summed = math.prod(left[axis] for axis in settings["dimension_numbers"][0][0])
            else:
                summed = math.prod(right) // right[settings["dimension_numbers"].rhs_spec[0]]
            total += 2 * summed * math.prod(result)
        inner = [matrix_flops(part) for part in core.jaxprs_in_params(settings)]
        if inner:
            repeats = settings["length"] if name == "scan" else 1
            total += repeats * (max(inner) if name == "cond" else sum(inner))
    return total
