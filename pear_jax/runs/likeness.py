"""Whether states are of the kind that a run learned: daily means or not, and in its units."""

from collections.abc import Mapping
from contextlib import suppress

from pear_jax.data.store import Store
from pear_jax.data.times import DAY, format_duration
from pear_jax.data.variables import table_variable
from pear_jax.errors import InputError
from pear_jax.runs.run import Run


def kind_of_states(daily_mean: bool) -> str:
    """`daily means` or `instantaneous states`, for messages."""
    return "daily means" if daily_mean else "instantaneous states"


def trained_on_daily_means(run: Run) -> bool | None:
    """Whether the run learned from daily means.

    None if it did not record that, and neither its step nor its store can tell.
    """
    data = run.data
    if data.daily_mean is not None:
        return data.daily_mean
    if data.step % DAY:
        return False
    if data.store:
        with suppress(InputError, OSError):
            store = Store.open(data.store)
            if store.grid == data.grid and data.train.contains(store.times).any():
                return store.daily_mean
    return None


def doubts_about(
    run: Run, source: str, daily_mean: bool | None, units: Mapping[str, str]
) -> list[str]:
    """Refuse states that are surely of another kind, and return warnings if they may be.

    `daily_mean` is None if `source` does not say. `units` are by variable.
    """
    learned = dict(zip(run.data.fields.variables, run.data.units, strict=False))
    doubts = [
        f"{source} gives {name} in {given!r}, and {run.name} learned it in {learned[name]!r}. "
        "Only variables of the table are converted."
        for name, given in units.items()
        if not table_variable(name) and given and learned.get(name) not in (None, "", given)
    ]
    if doubt := _check_daily_means(run, source, daily_mean):
        doubts.insert(0, doubt)
    return doubts


def check_windows(run: Run, source: str, windows: Mapping[str, int]) -> None:
    """Refuse sums or means over another length of time, such as an hour's rain for six hours'."""
    for name, learned in run.data.windows:
        if windows.get(name, learned) != learned:
            raise InputError(
                f"{source} gives {name} over {format_duration(windows[name])}, and {run.path} "
                f"learned it over {format_duration(learned)}.\nGive data with those windows."
            )


def _check_daily_means(run: Run, source: str, given: bool | None) -> str | None:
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
            f"{'with' if trained else 'without'} --daily-mean. Files that hold daily means "
            "already need that flag too."
        )
    return None
