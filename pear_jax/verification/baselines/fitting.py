"""Fitting a baseline in parts, each of which is made once, by one host."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.forecasting.host_group import HostGroup
from pear_jax.progress import progress_bar
from pear_jax.storage import in_order
from pear_jax.verification.baselines import fit_cache

Advance = Callable[[int], None]
"""Takes the number of times just dealt with."""

_BLOCK_BYTES = 30 * 2**20
"""Under the 32 MiB from which glibc maps fresh pages for each array, doubling a read's cost."""
_FEWEST_TIMES, _MOST_TIMES = 8, 32
_READERS = 2


@dataclass(frozen=True, eq=False)
class Part:
    """Coefficients that depend on one variable of the store, so that they need little memory."""

    out: np.ndarray
    fit: Callable[[Advance], np.ndarray]
    times: int
    key: str | None
    """Changes with anything that the result depends on. None if that cannot be known."""


def fill(parts: Sequence[Part], description: str, group: HostGroup) -> None:
    """Give each part's `out` its values, from the cache or another host if one has them."""
    held = np.array(group.from_all([fit_cache.load(part.key, part.out) for part in parts]))
    owners = _owners(parts, held)
    due = (owners == group.index) & ~held[group.index]
    own = list(compress(parts, due))
    if own:
        _fit(own, description, group)
    for part, owner, holders in zip(parts, owners, held.T, strict=True):
        if group.count > 1 and not holders.all():
            sends = owner == group.index
            part.out[...] = group.from_all(np.array(part.out) if sends else None)[owner]
            if not (sends or holders[group.index]):
                fit_cache.save(part.key, part.out)
    if not held.all():
        fit_cache.trim()


def each_variable(fields: Fields) -> list[tuple[Fields, slice]]:
    """Each variable by itself, and its channels."""
    alone = [Fields((name,)) for name in fields.surface]
    alone += [Fields((), (name,), fields.levels) for name in fields.upper]
    return [(one, fields.span(*one.variables)) for one in alone]


def blocks_of(count: int, values_per_time: int) -> list[slice]:
    """Split `count` times into blocks that are large enough to hide a bucket's latency."""
    size = min(max(_BLOCK_BYTES // (4 * values_per_time), _FEWEST_TIMES), _MOST_TIMES)
    return [slice(start, start + size) for start in range(0, count, size)]


def read_ahead(
    store: Store, fields: Fields, blocks: Sequence[Int[np.ndarray, "time"]]
) -> Iterator[Float[np.ndarray, "time channel cell"]]:
    """The states at each block of indices; the next are read while one is worked on."""
    return in_order(lambda indices: store.read(indices, fields), blocks, _READERS)


def _owners(parts: Sequence[Part], held: np.ndarray) -> Int[np.ndarray, "part"]:
    """A host that has the part, or else the one with the least to do, largest parts first."""
    owners, loads = held.argmax(axis=0), np.zeros(len(held))
    costs = np.array([part.times * part.out.size for part in parts])
    for index in np.argsort(-costs, kind="stable"):
        if not held[:, index].any():
            owners[index] = loads.argmin()
            loads[owners[index]] += costs[index]
    return owners


def _fit(parts: Sequence[Part], description: str, group: HostGroup) -> None:
    done = 0
    with progress_bar(description, sum(part.times for part in parts)) as update:

        def advance(times: int) -> None:
            nonlocal done
            done += times
            update(done, "")
            group.check_alive()

        for part in parts:
            part.out[...] = part.fit(advance)
            fit_cache.save(part.key, part.out)
