"""`pear configs`."""


def main(name: str | None = None, /) -> None:
    """List the named configs, or print one as TOML that `--config` reads.

    Args:
        name: A config's name, or a TOML file to resolve.
    """
    from pear_jax.runs.settings import to_toml
    from pear_jax.training.configs import load_config, named_configs

    if name is not None:
        print(to_toml(load_config(name)), end="")
        return
    configs = named_configs()
    width = max(map(len, configs)) + 2
    for known, config in configs.items():
        print(f"{known:<{width}}{config.description}")
