"""`pear demo`."""


def main(out: str = "demo", config: str = "demo", overwrite: bool = False) -> None:
    """Simulate an atmosphere, train a small model on it, then forecast, score and draw.

    Args:
        out: The folder to fill. The same command resumes.
        config: The model to train: a name from `pear configs`, or a TOML file.
        overwrite: Start again, and replace what an earlier demo left.
    """
    from pear_jax.quickstart import demo
    from pear_jax.reports.evaluation import summary
    from pear_jax.storage import locate

    scores = demo(out, config, overwrite)
    report, page = locate(out) / "scores" / "report.html", locate(out) / "forecast.html"
    print(f"{summary(scores)}\n\nIn a browser, open {report} for the scores,")
    print(f"and {page} to watch the forecast.")
