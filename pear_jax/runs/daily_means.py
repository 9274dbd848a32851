"""Keeping runs that learned daily means apart from instantaneous states, and the reverse."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pear_jax.data.store import Store
from pear_jax.data.times import DAY
from pear_jax.errors import InputError
from pear_jax.runs.run import Run

DAILY_MEAN_ATTRS = {"sampling": "daily mean"}


def holds_daily_means(attrs: Mapping[str, Any]) -> bool:
    """By the attributes of a store or a dataset."""
    return DAILY_MEAN_ATTRS.items() <= attrs.items()


def kind_of_states(daily_mean: bool) -> str:
    return "daily means" if daily_mean else "instantaneous states"


def trained_on_daily_means(run: Run) -> bool | None:
    """None if the run did not record it, and neither its step nor its store can tell."""
    data = run.data
    if data.daily_mean is not None:
        return data.daily_mean
    if data.step % DAY:
        return False
    if data.store:
        with suppress(InputError, OSError):
            store = Store.open(data.store)
            if store.grid == data.grid and data.train.contains(store.times).any():
                return holds_daily_means(store.attrs)
    return None


def check_daily_means(run: Run, source: object, given: bool | None) -> str | None:
    """Refuse states of the other kind, and return a warning if they may be.

    `given` is whether `source` holds daily means, or None if it does not say.
    """
    trained = trained_on_daily_means(run)
    if trained is None:
        doubt = f"{source} holds daily means, and {run.name} does not record that it learned such."
        return doubt if given else None
    if given is None:
        doubt = (
            f"{run.name} was trained on daily means, and {source} does not say that it holds such. "
            "If it does not, average whole days with `pear ingest --daily-mean`."
        )
        return doubt if trained else None
    if trained != given:
        raise InputError(
            f"{run.path} was trained on {kind_of_states(trained)}, and {source} holds "
            f"{kind_of_states(given)}.\nGive a store that `pear ingest` made "
            f"{'with' if trained else 'without'} --daily-mean."
        )
    return None
