"""`pear doctor`."""

from pear_jax.cli.hosts import ONE_HOST, HostFlags


def main(nside: int = 32, hosts: HostFlags = ONE_HOST) -> int:
    """Check a new machine or pod, and print what a bug report needs. Exits with 1 on a problem.

    Args:
        nside: The HEALPix grid on which a shortened PEAR is checked and timed.
    """
    from pear_jax.checkup.examination import doctor
    from pear_jax.runs.hosts import is_first_host

    if hosts == ONE_HOST:  # Joining would start JAX, and a failure to start belongs in the report.
        print(checkup := doctor(nside))
    else:
        with hosts.joined():
            checkup = doctor(nside)
            if is_first_host():
                print(checkup)
    return 1 if checkup.problems else 0
