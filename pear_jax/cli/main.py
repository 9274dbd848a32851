"""The `pear` command. Only the chosen command's module is imported, so `--help` is quick."""

import importlib
import io
import sys
from collections.abc import Sequence

from pear_jax.errors import unknown_name

COMMANDS = {
    "demo": "simulate, train, forecast and score, in a few minutes",
    "doctor": "check a new machine or pod, and print what a bug report needs",
    "simulate": "write a simulated atmosphere to a store",
    "ingest": "regrid GRIB, NetCDF or Zarr files into a store",
    "info": "show what a file, store or run holds, and what looks wrong",
    "configs": "list the named configs, or print one as TOML",
    "plan": "show what a training step costs, before running it",
    "train": "train a model, or resume a run",
    "import": "turn a checkpoint of the PEAR authors into a run",
    "forecast": "write a forecast from a run",
    "plot": "draw a forecast or a store as maps, or a run's loss curves",
    "evaluate": "score runs beside the baselines, and write a report",
    "equivariance": "measure how far runs break rotational symmetry",
    "compress": "compress a store within a stated error, or with an autoencoder",
    "decompress": "restore a store from a compressed file",
    "generate": "sample new weather from a diffusion run",
}
_MODULES = {"import": "import_checkpoint"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that `arguments` name, and return its exit code."""
    _never_fail_to_print()
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        print("usage: pear COMMAND [options]\n\nWeather forecasting on the HEALPix grid.\n")
        print(*(f"  {command:<14}{job}" for command, job in COMMANDS.items()), sep="\n")
        print("\n`pear COMMAND --help` lists a command's options.")
        return 0
    if name == "--version":
        print(importlib.import_module("importlib.metadata").version("pear-jax"))
        return 0

    from pear_jax.cli.terminal import report_error, run_command

    if name not in COMMANDS:
        return report_error(unknown_name("command", name, COMMANDS))
    module = importlib.import_module(f"pear_jax.cli.{_MODULES.get(name, name)}")
    return run_command(module.main, rest, program=f"pear {name}")


def _never_fail_to_print() -> None:
    """Make the standard streams take any character.

    In an ASCII locale they print UTF-8, which configs must be in. In others, they escape what the
    locale lacks.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if stream.encoding.lower() in ("ascii", "ansi_x3.4-1968"):
                stream.reconfigure(encoding="utf-8", errors="surrogateescape")
            elif stream.errors == "strict":
                stream.reconfigure(errors="backslashreplace")
