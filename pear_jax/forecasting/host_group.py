"""The hosts that split one set of forecasts, or this host alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid, grid_to_dict

Value = TypeVar("Value")
_PIECE_SIZE = 2**20
"""Values that a host sends at once, which bounds what the first host holds of each."""


@dataclass(frozen=True)
class HostGroup:
    """Hosts that split a piece of work. Each makes the same calls in the same order.

    A group of one exchanges nothing and never imports JAX, so a single host of a cluster can
    forecast or score without the others.
    """

    index: int = 0
    count: int = 1

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def share(self, items: int) -> range:
        """This host's run of consecutive items. With too few, the last hosts get none."""
        size, rest = divmod(items, self.count)
        first = self.index * size + min(self.index, rest)
        return range(first, first + size + (self.index < rest))

    def from_all(self, value: Value) -> list[Value]:
        """Each host's value, in the order of the hosts."""
        return [value] if self.count == 1 else _hosts().from_every_host(lambda: value)

    def to_first(self, value: Value) -> list[Value]:
        """Like `from_all` on the first host; the others get an empty list."""
        return [value] if self.count == 1 else _hosts().gathered_on_first_host(lambda: value)

    def add_up(self, sums: np.ndarray) -> None:
        """Replace an array by its total over the hosts."""
        if self.count == 1:
            return
        for start in range(0, sums.size, _PIECE_SIZE):
            piece = slice(start, start + _PIECE_SIZE)
            total = sum(self.to_first(sums.flat[piece]))  # Zero on all hosts but the first.
            sums.flat[piece] = self.from_all(total)[0]

    def check_alive(self) -> None:
        """Raise if another host has failed. Long work calls this now and then."""
        if self.count > 1:
            _hosts().check_hosts()

    def check_same(self, **values: object) -> None:
        """Refuse hosts that were given different things, whose results would not fit together."""
        if self.count == 1:
            return
        digests = self.from_all({name: digest(value) for name, value in values.items()})
        for host, own in enumerate(digests):
            if different := [name for name in own if own[name] != digests[0].get(name)]:
                listed = " and ".join(different).replace("_", " ")
                raise InputError(
                    f"host {host} and host 0 differ in their {listed}.\n"
                    "Give every host the same flags, and the same copies of the runs and stores."
                )


ALONE = HostGroup()


@contextmanager
def host_group(across_hosts: bool) -> Iterator[HostGroup]:
    """All joined hosts, which leave the block together and share any failure, or this one."""
    if not across_hosts:
        yield ALONE
        return
    import jax

    with _hosts().together():
        yield HostGroup(jax.process_index(), jax.process_count())


def digest(value: object) -> str:
    """A hash of arrays, grids, values with a faithful `repr`, and lists and tuples of them."""
    if isinstance(value, list | tuple):
        value = list(map(digest, value))
    elif isinstance(value, HealpixGrid | LatLonGrid):
        value = grid_to_dict(value)
    elif isinstance(value, np.ndarray):
        content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        value = value.shape, value.dtype.str, content.hexdigest()
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _hosts() -> Any:
    from pear_jax.runs import hosts

    return hosts
