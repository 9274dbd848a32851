"""`doctor`: run every check on every host, and gather what they find."""

import dataclasses
from functools import partial

import jax

from pear_jax.checkup import collective, machine
from pear_jax.checkup.findings import Checkup, Finding, attempt
from pear_jax.checkup.network import StepCheck
from pear_jax.kernels import backends
from pear_jax.progress import track
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.hosts import from_every_host, together
from pear_jax.wording import first_line


def doctor(nside: int = 32) -> Checkup:
    """Check that this machine, or all joined hosts, can train and get the right numbers.

    This lists devices and versions, tests the collectives, and on each back end times a shortened
    PEAR's step at `nside` and compares its forward pass and gradient with the CPU's. A check that
    fails is reported, and the others go on.
    """
    enable_compilation_cache()
    own = attempt("software", machine.software)
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        text = f"JAX does not start: {first_line(error)}.\nCheck JAX_PLATFORMS and JAX's plugin."
        return Checkup((*own, Finding("devices", text, failed=True)))
    with together():
        step = StepCheck(nside)
        own += attempt("devices", machine.devices)
        own += attempt("collectives", collective.exchanges)
        own.append(Finding("model", step.description))
        names = ("einsum", "auto" if backends.tracing_for_cpu() else "pallas")
        for name in track(names, "Trying the back ends", len(names)):
            own += attempt(name, partial(step.on_backend, name))
        return Checkup(_of_all_hosts(from_every_host(lambda: own)))


def _of_all_hosts(hosts: list[list[Finding]]) -> tuple[Finding, ...]:
    """The first host's findings, then the others' problems and any packages that differ."""
    findings = list(hosts[0])
    for host, own in enumerate(hosts[1:], start=1):
        for finding in own:
            if finding.failed or (finding.subject == "packages" and finding not in hosts[0]):
                subject = f"host {host}: {finding.subject}"
                findings.append(dataclasses.replace(finding, subject=subject, failed=True))
    return tuple(findings)
