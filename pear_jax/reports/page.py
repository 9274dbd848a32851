"""Building one self-contained HTML page. Plain strings are text; only `Html` is markup."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, TypeAlias

from pear_jax.reports.style import LineStyle

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Html(str):
    """Markup that needs no more escaping."""


Content: TypeAlias = "str | Iterable[Content] | None"
_VOID = ("img", "br", "input")


def join(content: Content) -> Html:
    """Escape text, keep markup, and join it all."""
    if isinstance(content, str):
        return content if isinstance(content, Html) else Html(html.escape(content, quote=False))
    return Html("".join(map(join, content or ())))


def tag(name: str, /, *content: Content, **attributes: object) -> Html:
    """An element. `class_` and `data_key` name `class` and `data-key`; None leaves one out."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{listed}>" + ("" if name in _VOID else f"{join(content)}</{name}>"))


def section(title: str, explanation: Content, *content: Content) -> Html:
    """A section with a heading, and an explanation if one is given."""
    lead = tag("p", explanation, class_="explanation") if explanation else None
    return tag("section", tag("h2", title), lead, content)


def banner(*content: Content, kind: str = "warning") -> Html:
    """A strip that is hard to miss, of the kind `warning` or `simulated`."""
    return tag("p", content, class_=f"banner {kind}")


def facts(values: Mapping[str, Content]) -> Html:
    """A strip of names and values."""
    items = (tag("div", tag("dt", name), tag("dd", value)) for name, value in values.items())
    return tag("dl", items, class_="facts")


def table(header: Sequence[Content], rows: Iterable[Sequence[Content]], kind: str = "") -> Html:
    """The first cell of each row heads it. The kind `numbers` aligns the rest to the right."""
    head = tag("thead", tag("tr", (tag("th", cell) for cell in header)))
    body = (tag("tr", tag("th", row[0]), (tag("td", cell) for cell in row[1:])) for row in rows)
    return tag("div", tag("table", head, tag("tbody", body), class_=kind), class_="scroll")


def panels(*content: Content) -> Html:
    """Figures side by side, as many to a row as fit."""
    return tag("div", content, class_="panels")


def swatch(name: str, style: LineStyle) -> Html:
    """A short piece of a model's line, beside its name."""
    dashes = " ".join(str(2 * length) for length in style.dashes) or None
    line = tag("path", d="M0 5h24", stroke=style.colour, stroke_width=2.5, stroke_dasharray=dashes)
    return tag("span", tag("svg", line, width=24, height=10), name, class_="swatch")


def legend(styles: Mapping[str, LineStyle]) -> Html:
    """A row of swatches."""
    return tag("div", (swatch(name, style) for name, style in styles.items()), class_="legend")


def chooser(group: str, label: str, options: Mapping[int, str], chosen: int = 0) -> Html:
    """A menu that shows one `choice` of `group` at a time; nothing if there is only one."""
    items = (
        tag("option", text, value=index, selected="" if index == chosen else None)
        for index, text in options.items()
    )
    menu = tag("label", label, tag("select", items, data_chooses=group), class_="chooser")
    return menu if len(options) > 1 else Html()


def choice(group: str, index: int, *content: Content, chosen: int = 0) -> Html:
    """Content that shows while the `chooser` of `group` stands at `index`."""
    kind = "choice" if index == chosen else "choice off"
    return tag("div", content, class_=kind, data_group=group, data_index=index)


def image(png: bytes, description: str) -> Html:
    """A PNG, embedded."""
    return tag(
        "img", src="data:image/png;base64," + base64.b64encode(png).decode(), alt=description
    )


def picture(figure: "Figure", description: str) -> Html:
    """A Matplotlib figure, embedded."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return image(buffer.getvalue(), description)


def page(title: str, *content: Content) -> str:
    """The whole document. Its policy forbids the browser to fetch anything."""
    frame = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    slots = (join(title), tag("style", Html(style)), join([tag("h1", title), content]), "")
    return "".join(
        part + slot for part, slot in zip(frame.split("<!--slot-->"), slots, strict=True)
    )
