"""Colours and number formats that pages and pictures share."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b52ab", "#8c6d31")
INK, FAINT, RULE = "#1c2430", "#667085", "#e4e7ec"


@dataclass(frozen=True)
class LineStyle:
    """How a model is drawn in every chart."""

    colour: str
    dashes: tuple[float, ...] = ()

    def matplotlib(self) -> dict[str, Any]:
        """Keyword arguments for `Axes.plot`."""
        return {"color": self.colour, "linestyle": (0, self.dashes) if self.dashes else "-"}


_FIXED_STYLES = {
    "truth": LineStyle(INK),
    "persistence": LineStyle("#6b7280", (4, 2)),
    "climatology": LineStyle("#6b7280", (1, 2)),
    "ridge_1": LineStyle("#b3a488", (4, 2, 1, 2)),
    "ridge_2": LineStyle("#7d6b47", (4, 2, 1, 2)),
}


def line_styles(names: Iterable[str]) -> dict[str, LineStyle]:
    """Colours for models in their order, broken grey lines for baselines, black for the truth."""
    names = list(names)
    coloured = (name for name in names if name not in _FIXED_STYLES)
    own = {
        name: LineStyle(PALETTE[index % len(PALETTE)], (6, 2) if index >= len(PALETTE) else ())
        for index, name in enumerate(coloured)
    }
    return {name: own.get(name) or _FIXED_STYLES[name] for name in names}


def number(value: float, digits: int = 3) -> str:
    """A value to `digits` significant digits, without an exponent where it is short."""
    if not math.isfinite(value):
        return "\N{EN DASH}"
    size = math.floor(math.log10(abs(value))) if value else digits - 1
    if -3 <= size < 7:
        return f"{value:,.{max(digits - 1 - size, 0)}f}"
    return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def units_label(units: str) -> str:
    """`m2 s-2` with raised exponents."""
    raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    return re.sub(r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d+)", lambda m: m[1].translate(raised), units)


def lead_label(hours: float) -> str:
    """A lead in days if they are whole, else in hours."""
    return f"{hours / 24:g} d" if hours >= 24 and hours % 24 == 0 else f"{hours:g} h"


@contextmanager
def figure(width: float, height: float) -> Iterator["Figure"]:
    """A Matplotlib figure of a size in inches, in the reports' style. Save it inside the block."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    settings: Any = {
        "font.size": 9,
        "text.parse_math": False,
        "text.color": INK,
        "axes.prop_cycle": cycler(color=PALETTE),
        "axes.edgecolor": FAINT,
        "axes.labelcolor": FAINT,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": RULE,
        "xtick.color": FAINT,
        "ytick.color": FAINT,
        "legend.frameon": False,
        "savefig.dpi": 130,
    }
    with matplotlib.rc_context(settings):
        yield Figure((width, height), layout="constrained")
