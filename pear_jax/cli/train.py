"""`pear train`."""

import logging
from pathlib import Path
from typing import Annotated, Literal

import tyro

from pear_jax.cli.hosts import Hosts

Assignments = Annotated[tuple[tuple[str, ...], ...], tyro.conf.UseAppendAction]
"""The values of `--set`, which may be given several times."""


def main(
    config: str,
    data: str | None = None,
    out: str | None = None,
    train: str | None = None,
    valid: str | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    set: Assignments = (),
    overwrite: bool = False,
    devices: int | None = None,
    devices_per_sample: int | None = None,
    coordinator: str | None = None,
    hosts: int | None = None,
    host_id: int | None = None,
    cluster: Literal["slurm", "tpu"] | None = None,
    host_timeout: int = 100,
) -> None:
    """Train a model. The same command resumes a run that stopped.

    Args:
        config: A name from `pear configs`, or a TOML file.
        data: A store from `pear ingest` or `pear simulate`. Without it, the simulator is used.
        out: The run's folder; runs/CONFIG by default.
        train: The training period, START/END. By default all but the last tenth of the store.
        valid: The validation period, START/END. By default what follows the training period.
        steps: Optimiser steps in all, counting those already taken.
        batch_size: Samples per step, over all devices.
        seed: Seeds the weights, the order of samples and all noise.
        set: Changes to the config, as key=value; `pear configs NAME` shows the keys.
        overwrite: Replace what is at --out, and do not resume.
        devices: Devices in all; by default every visible one.
        devices_per_sample: Devices that share the cells of one sample.
        coordinator: HOST:PORT of host 0, to work on several hosts.
        hosts: How many hosts take part.
        host_id: This host's number, from 0.
        cluster: Find the other hosts through Slurm or the TPU pod.
        host_timeout: Seconds of silence after which a host counts as dead.
    """
    from pear_jax.training import session
    from pear_jax.training.configs import load_config

    changes = config_changes(
        set,
        batch_size,
        devices,
        devices_per_sample,
        {"training.steps": steps, "training.seed": seed},
    )
    out = out or f"runs/{Path(config).stem}"
    with Hosts(coordinator, hosts, host_id, cluster, host_timeout).joined():
        run = session.train(
            load_config(config, *changes), data, out, train=train, valid=valid, overwrite=overwrite
        )
    logging.getLogger(__name__).info("The run is in %s.", run.path)


def config_changes(
    assignments: Assignments,
    batch_size: int | None,
    devices: int | None,
    devices_per_sample: int | None,
    others: dict[str, int | None] | None = None,
) -> list[str]:
    """`--set` and the flags that are shorthand for it, as key=value texts."""
    flags = (others or {}) | {
        "training.batch_size": batch_size,
        "execution.devices": devices,
        "execution.devices_per_sample": devices_per_sample,
    }
    given = [f"{key}={value}" for key, value in flags.items() if value is not None]
    return [text for group in assignments for text in group] + given
