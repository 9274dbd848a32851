"""`pear plan`."""

from pear_jax.cli.train import Assignments, config_changes
from pear_jax.errors import InputError


def main(
    config: str,
    data: str | None = None,
    nside: int | None = None,
    topology: str | None = None,
    batch_size: int | None = None,
    devices: int | None = None,
    devices_per_sample: int | None = None,
    set: Assignments = (),
    train: str | None = None,
    steps: int | None = None,
) -> None:
    """Show a training step's FLOPs, memory and traffic, and the run's length, without running it.

    Args:
        config: A name from `pear configs`, or a TOML file.
        data: Plan for this store; by default for PEAR's 69 fields on the config's grid.
        nside: Plan for this HEALPix grid, when there is no store.
        topology: A TPU topology such as v5e:4x4; by default this machine's devices.
        batch_size: Samples per step, over all devices.
        devices: Devices in all.
        devices_per_sample: Devices that share the cells of one sample.
        set: Changes to the config, as key=value.
        train: The training period, START/END, which sets the length of an epoch.
        steps: Optimiser steps in all; by default the config's.
    """
    from pear_jax.training.configs import load_config
    from pear_jax.training.plan import plan

    if data and nside is not None:
        raise InputError("--data and --nside both name the grid.\nPass one of them.")
    grid = [] if nside is None else [f"grid=H{nside}"]
    changes = config_changes(
        set, batch_size, devices, devices_per_sample, {"training.steps": steps}
    )
    print(plan(load_config(config, *changes, *grid), data, topology, train=train))
