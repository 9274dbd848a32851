"""Units as files spell them, and their conversion to SI."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

GRAVITY = 9.80665


@dataclass(frozen=True)
class Unit:
    """A unit, with the factor and the offset that take it to SI."""

    name: str
    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        """One value in SI units."""
        return float(value) * self.factor + self.offset

    def to_si(self, values: np.ndarray) -> np.ndarray:
        """An array in SI units."""
        if (self.factor, self.offset) == (1, 0):
            return values
        return (values.astype(np.float64) * self.factor + self.offset).astype(np.float32)


# Each quantity's units, the SI one first. Heights are read as geopotential, which general unit
# libraries refuse; they also read `mb` as millibarn and `C` as coulomb.
PRESSURE = (Unit("Pa"), Unit("hPa", 100), Unit("kPa", 1000))
TEMPERATURE = (Unit("K"), Unit("degC", 1, 273.15), Unit("degF", 5 / 9, 459.67 * 5 / 9))
GEOPOTENTIAL = (Unit("m2 s-2"), Unit("m", GRAVITY), Unit("dam", 10 * GRAVITY))
SPEED = (Unit("m s-1"), Unit("knot", 1852 / 3600), Unit("km h-1", 1 / 3.6), Unit("cm s-1", 0.01))
MASS_RATIO = (Unit("kg kg-1"), Unit("g kg-1", 1e-3))
FRACTION = (Unit("1"), Unit("%", 0.01))
RATE = (Unit("s-1"),)
PRESSURE_RATE = (Unit("Pa s-1"), Unit("hPa s-1", 100))

_WORDS = {
    "pa": "pascal pascals", "hpa": "mb mbar millibar millibars hectopascal hectopascals",
    "k": "kelvin kelvins degk", "degc": "c celsius centigrade degcelsius ℃",
    "degf": "f fahrenheit degfahrenheit", "m": "gpm meter meters metre metres",
    "dam": "gpdm gpdam", "s": "sec second seconds", "h": "hr hour", "knot": "knots kt kts kn",
    "g": "gram grams", "kg": "kilogram kilograms",
    "%": "percent", "": "fraction proportion dimensionless unitless",
}  # fmt: skip
_SYMBOLS = {word: symbol for symbol, words in _WORDS.items() for word in words.split()}


def find_unit(text: str, units: tuple[Unit, ...]) -> Unit | None:
    """The unit that `text` spells, such as `m**2 s**-2`, `m^2/s^2` or `J kg-1` for `m2 s-2`."""
    powers = _powers(text)
    return next((unit for unit in units if _powers(unit.name) == powers), None)


def units_differ(given: str, wanted: str) -> bool:
    """Whether both are stated, and are not two spellings of one unit."""
    return bool(given and wanted) and not find_unit(given, (Unit(wanted),))


def _powers(text: str) -> dict[str, int] | None:
    text = (
        text.lower()
        .translate(str.maketrans("²⁻¹\N{MINUS SIGN}", "2-1-", "^{}()+"))
        .replace("**", "")
    )
    text = re.sub(r"(°|degrees?|deg)[ _]*(?=kelvin)", "", text)
    text = re.sub(r"(°|degrees?|deg)[ _]*", "deg", text).replace(" per ", "/")
    text = re.sub(r"^(0 ?(-|\.\.|to) ?1|1(\.0)?)$|^1(?=/)", "", text.strip())
    text = re.sub(r"^(k?g)kg-1$", r"\1 kg-1", re.sub(r"^geopotential[ _]", "", text))
    text = re.sub(r"^ms-1$", "m s-1", re.sub(r"^j( kg-1|/kg)$", "m2 s-2", text))
    text = re.sub(r"^(1e-0?3|0\.001)$", "g/kg", text)
    pattern = r"[ .*·]*(/?) *([a-z%℃]++)(-?\d+)?"
    if not re.fullmatch(f"({pattern})*", text):
        return None
    powers: Counter[str] = Counter()
    for divided, word, power in re.findall(pattern, text):
        powers[_SYMBOLS.get(word, word)] += int(power or 1) * (-1 if divided else 1)
    return {symbol: power for symbol, power in powers.items() if symbol and power}
