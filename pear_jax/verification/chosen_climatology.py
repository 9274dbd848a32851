"""`--climatology`: the normal states from which anomalies are taken, if not our own fit."""

from contextlib import ExitStack
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Int

from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.ingestion.reading import Reading
from pear_jax.storage import PathLike, is_url, locate
from pear_jax.verification.baselines.calendar_means import CalendarMeans, open_climatology
from pear_jax.verification.caveats import Caveats

HARMONICS, CALENDAR_DAY = "harmonics", "calendar-day"


def check_choice(choice: PathLike | None) -> None:
    """A bare word that names no file is taken for a misspelt choice."""
    text = str(choice)
    if choice in (None, HARMONICS, CALENDAR_DAY) or is_url(text) or set(text) & set("./*?["):
        return
    if not locate(text).exists():
        raise InputError(
            f"there is no climatology {text!r}.\nUse {HARMONICS}, {CALENDAR_DAY} or a file."
        )


def calendar_day_means(
    states: RegriddedStates, train: Period, valid: Int[np.ndarray, "time"], caveats: Caveats
) -> CalendarMeans:
    """The PEAR authors' climatology, for the `valid` times."""
    store = states.store
    times = store.times[train.contains(store.times)]
    means = CalendarMeans(times, store.calendar, "calendar day", states.read)
    means.serve(
        valid,
        store.calendar,
        f"the training period of {store.path}",
        "Name earlier years with --train, or drop --climatology.",
    )
    if np.isin(valid, times).any():
        caveats.warn("The period overlaps the times of the climatology, which flatters it.")
    span = Period(times[0], times[-1]).format(store.calendar)
    caveats.tell(
        f"Climatology is the plain mean of each calendar day and hour in {span}, as in the PEAR "
        "paper. The weather left in it raises every ACC."
    )
    return means


def file_means(
    source: PathLike,
    truth: RegriddedStates,
    channels: list[int],
    valid: Int[np.ndarray, "time"],
    reading: Reading,
    stack: ExitStack,
    caveats: Caveats,
) -> CalendarMeans:
    """The climatology in a file, which stays open as long as `stack`."""
    means = stack.enter_context(open_climatology(source, truth, channels, reading))
    means.serve(valid, truth.store.calendar, str(source), "Give a --climatology of the whole year.")
    name = PurePosixPath(str(source).partition("?")[0]).name
    parts = [means.keying] * (means.keying != "year") + ["hour"] * (len(means.hours) > 1)
    by = f"by {' and '.join(parts)}" if parts else "as one state for all times"
    caveats.tell(f"Climatology is read from {name}, {by}.")
    return means
