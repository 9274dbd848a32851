"""Scores as functions of averaged statistics, so that streaming and resampling are exact."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

Statistics = Mapping[str, np.ndarray]

STATISTICS = (
    "error",
    "absolute_error",
    "squared_error",
    "covariance",
    "forecast_activity",
    "truth_activity",
    "pattern_correlation",
    "crps",
    "ensemble_variance",
    "anomaly_correlation",
    "mean_variance",
)
METRICS = {
    "rmse": "root mean square error, the root taken last",
    "mae": "mean absolute error",
    "bias": "mean of forecast minus truth",
    "acc": "anomaly correlation, from sums pooled over starts and cells",
    "mean_acc": "anomaly correlation of each forecast, averaged over starts, as in WeatherBench 2",
    "pattern_correlation": "centred anomaly correlation of each forecast, averaged over starts",
    "crps": "fair continuous ranked probability score; the MAE for a single forecast",
    "spread": "root of the mean unbiased variance of the members",
    "spread_skill_ratio": "spread over RMSE, scaled so that a calibrated ensemble has 1",
}
ENSEMBLE_METRICS = ("crps", "spread", "spread_skill_ratio")
CORRELATIONS = ("acc", "mean_acc", "pattern_correlation")


class Target:
    """One true state, with what all forecasts of it share."""

    def __init__(
        self,
        truth: Float[np.ndarray, "channel cell"],
        normal: Float[np.ndarray, "channel cell"],
        weights: Float[np.ndarray, "cell region"],
    ) -> None:
        self._truth, self._normal, self._weights = truth, normal, weights
        self._anomaly = truth - normal
        self._offset = self._mean(self._anomaly)
        self._activity = self._mean(np.square(self._anomaly))

    def statistics(
        self, members: Float[np.ndarray, "member channel cell"], paired: bool = False
    ) -> Float[np.ndarray, "statistic channel region"]:
        """Regional means for one forecast, in the order of `STATISTICS`.

        With `paired`, members 0 and 1, 2 and 3 and so on are not independent.
        """
        forecast = ensemble_mean(members)
        error, anomaly = forecast - self._truth, forecast - self._normal
        found = {
            "error": self._mean(error),
            "absolute_error": self._mean(np.abs(error)),
            "squared_error": self._mean(np.square(error)),
            "covariance": self._mean(anomaly * self._anomaly),
            "forecast_activity": self._mean(np.square(anomaly)),
            "truth_activity": self._activity,
        }
        found["anomaly_correlation"] = _correlation(
            found["covariance"], found["forecast_activity"], self._activity
        )
        offset = self._mean(anomaly)
        found["pattern_correlation"] = _correlation(
            found["covariance"] - offset * self._offset,
            found["forecast_activity"] - offset**2,
            self._activity - self._offset**2,
        )
        if len(members) == 1:
            found["crps"] = found["absolute_error"]
            found["ensemble_variance"] = found["mean_variance"] = np.full_like(offset, np.nan)
        else:
            errors = members - self._truth
            crps, variance = fair_crps(errors), errors.var(axis=0, ddof=1)
            scatter = variance * (1 - 1 / len(members))
            if paired:
                crps, variance = _without_partners(errors, crps, variance)
            found["crps"], found["ensemble_variance"] = self._mean(crps), self._mean(variance)
            # What the members do not scatter about their mean, that mean scatters itself.
            found["mean_variance"] = found["ensemble_variance"] - self._mean(scatter)
        return np.stack([found[name] for name in STATISTICS])

    def _mean(
        self, values: Float[np.ndarray, "channel cell"]
    ) -> Float[np.ndarray, "channel region"]:
        return (values @ self._weights).astype(np.float64)


def ensemble_mean(
    members: Float[np.ndarray, "member channel cell"],
) -> Float[np.ndarray, "channel cell"]:
    """The mean over members. A single one is returned without a copy."""
    return members[0] if len(members) == 1 else members.mean(axis=0)


def fair_crps(errors: Float[np.ndarray, "member *rest"]) -> Float[np.ndarray, "*rest"]:
    """The CRPS that infinitely many members would get; sorting spares the sum over all pairs."""
    count = len(errors)
    signs = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    half_distance = np.tensordot(signs.astype(errors.dtype), np.sort(errors, axis=0), axes=1)
    return np.abs(errors).mean(axis=0) - half_distance


def _without_partners(
    errors: Float[np.ndarray, "member *rest"], crps: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fair CRPS and the variance, from the distances between independent members alone."""
    count = len(errors)
    gaps = errors[1::2] - errors[: count - 1 : 2]
    pairs = count * (count - 1) // 2
    others = pairs - len(gaps) or np.nan
    error = np.abs(errors).mean(axis=0)
    half_distance = (pairs * (error - crps) - np.abs(gaps).sum(axis=0) / 2) / others
    return error - half_distance, (pairs * variance - np.square(gaps).sum(axis=0) / 2) / others


def metrics_from(means: Statistics, members: np.ndarray) -> dict[str, np.ndarray]:
    """Every metric, from statistics averaged over starts."""
    rmse, spread = np.sqrt(means["squared_error"]), np.sqrt(means["ensemble_variance"])
    expected_error = np.sqrt(spread**2 + means.get("mean_variance", spread**2 / members))
    return {
        "rmse": rmse,
        "mae": means["absolute_error"],
        "bias": means["error"],
        "acc": _correlation(
            means["covariance"], means["forecast_activity"], means["truth_activity"]
        ),
        "mean_acc": means["anomaly_correlation"],
        "pattern_correlation": means["pattern_correlation"],
        "crps": means["crps"],
        "spread": spread,
        "spread_skill_ratio": expected_error / np.where(rmse > 0, rmse, np.nan),
    }


def _correlation(covariance: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A covariance over both deviations. NaN where either is zero, as for climatology itself."""
    scale = np.sqrt(np.where((first > 0) & (second > 0), first * second, np.nan))
    return np.clip(covariance / scale, -1, 1)
