"""A message offers only the flags of the command that prints it."""

import contextlib
import functools
import io
import re

import numpy as np
import pytest

from pear_jax.cli.main import main
from pear_jax.data.fields import Fields
from pear_jax.errors import InputError
from pear_jax.ingestion.inspection import inspect
from tests.ingestion.files import (
    PRESSURE,
    TEMPERATURE,
    TIMES,
    clean,
    ingested,
    newest_state,
    written,
)

FIELDS = Fields((PRESSURE,), (TEMPERATURE,), (850.0, 500.0))


@functools.cache
def flags_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return set(re.findall(r"^\W*(--[a-z-]+)", text.getvalue(), re.MULTILINE))


def with_odd(data, units):
    return data.assign(odd=data.msl.drop_attrs().assign_attrs(units=units))


FAULTS = {
    "a lacking variable": lambda data: [data[["msl"]]],
    "a lacking level": lambda data: [data.sel(level=[500])],
    "an empty field": lambda data: [data.assign(msl=data.msl.where(data.time < TIMES[-1]))],
    "a hole": lambda data: [data.where(data.latitude < 80)],
    "two units": lambda data: [with_odd(data[["msl"]], unit) for unit in "ms"],
    "other levels": lambda data: [data[["t", "z"]], data.t.assign_coords(level=[600, 700])],
    "members": lambda data: [data.expand_dims(number=np.arange(2))],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_no_command_offers_the_flags_of_another(tmp_path, caplog, fault):
    (folder := tmp_path / "in").mkdir()
    written(folder, *FAULTS[fault](clean()))
    commands = {
        "ingest": lambda: ingested(tmp_path, folder, variables=["msl", "t"], levels=[500, 850]),
        "forecast": lambda: newest_state(folder, FIELDS),
        "info": lambda: inspect(folder),
    }
    for command, run in commands.items():
        caplog.clear()
        try:
            said = str(run())
            assert command == "info"
        except InputError as error:
            said = str(error)
        assert set(re.findall(r"--[a-z-]+", said + caplog.text)) <= flags_of(command), command
