"""Plans for gathering along an axis that is split over devices."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int


@dataclass(frozen=True, eq=False)
class Round:
    """One exchange, in which each shard sends to at most one other."""

    pairs: list[tuple[int, int]]
    """(sender, receiver)."""
    sent: Int[np.ndarray, "shard item"]


@dataclass(frozen=True, eq=False)
class Exchange:
    """What shards send each other, and what each then picks."""

    rounds: list[Round]
    picks: Int[np.ndarray, "shard slot"]
    """Indices into a shard's own items followed by what it received in each round."""


def plan_exchange(source: Int[np.ndarray, "slot"], items: int, shards: int) -> Exchange:
    """Plan `x[source]` for `items` split evenly, sending only what crosses a border."""
    local = items // shards
    owners, picks = np.divmod(source.reshape(shards, -1), local)
    needed = {
        (int(sender), receiver): np.unique(picks[receiver, owners[receiver] == sender])
        for receiver in range(shards)
        for sender in np.unique(owners[receiver])
        if sender != receiver
    }
    # Largest first, so that transfers of like size share a round and little is padding.
    groups: list[list[tuple[int, int]]] = []
    for pair in sorted(needed, key=lambda pair: -needed[pair].size):
        free = [group for group in groups if _can_join(pair, group)]
        if free:
            free[0].append(pair)
        else:
            groups.append([pair])

    rounds, offset = [], local
    for pairs in groups:
        sent = np.zeros((shards, needed[pairs[0]].size), np.int32)
        for sender, receiver in pairs:
            wanted, slots = needed[sender, receiver], owners[receiver] == sender
            sent[sender, : wanted.size] = wanted
            picks[receiver, slots] = offset + np.searchsorted(wanted, picks[receiver, slots])
        rounds.append(Round(pairs, sent))
        offset += sent.shape[1]
    return Exchange(rounds, picks.astype(np.int32))


def _can_join(pair: tuple[int, int], group: list[tuple[int, int]]) -> bool:
    """Whether the pair's sender sends nothing yet, and its receiver receives nothing."""
    senders, receivers = zip(*group, strict=True)
    return pair[0] not in senders and pair[1] not in receivers
