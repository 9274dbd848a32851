"""Reading TOML as editors and word processors save it."""

import codecs
import re
import tomllib
import unicodedata
from typing import Any

from pear_jax.errors import InputError
from pear_jax.storage import Location

_UNKNOWN = "\N{REPLACEMENT CHARACTER}"
_MARKS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_STRING_OR_ODD_SPACE = re.compile(
    r"""(?P<kept>"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*)|[\u00a0\u2000-\u200b\u202f\u3000\ufeff]"""
)


def read_toml(path: Location) -> dict[str, Any]:
    """The file's settings. No-break spaces count as spaces; comments may be in any code page."""
    content = path.read_bytes()
    encoding = _MARKS.get(content[:2], "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Windows' code pages agree on ASCII and on the no-break space, and on little else.
        text = content.replace(b"\xa0", b" ").decode("ascii", "replace")
    text = re.sub(r"\r+\n|\r", "\n", text)
    text = _STRING_OR_ODD_SPACE.sub(lambda match: match["kept"] or " ", text)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        lines = text.split("\n")
        raise _refusal(path, str(error), lines[int(line[1]) - 1 if line else -1]) from error
    if _UNKNOWN in str(settings):
        lines = [_STRING_OR_ODD_SPACE.sub(_without_comment, line) for line in text.split("\n")]
        number = next((n for n, line in enumerate(lines) if _UNKNOWN in line), 0)
        byte = next((byte for byte in re.split(rb"\r*\n|\r", content)[number] if byte > 0x7F), 0)
        raise InputError(
            f"{path} is not in UTF-8: line {number + 1} has the byte {byte:#x}, whose meaning "
            "depends on the code page.\nSave the file as UTF-8."
        )
    return settings


def _without_comment(match: re.Match[str]) -> str:
    return "" if match[0].startswith("#") else match[0]


def _refusal(path: Location, cause: str, line: str) -> InputError:
    odd = next((c for c in line.partition("#")[0] if not c.isascii() or c == "\0"), None)
    if odd in (_UNKNOWN, "\0"):
        return InputError(f"{path} is not TOML in UTF-8: {cause}.\nSave the file as UTF-8.")
    if line.startswith("```"):
        return InputError(f"{path} is not TOML: {cause}.\nRemove the lines that start with ```.")
    if odd:
        name = f"U+{ord(odd):04X} ({unicodedata.name(odd, 'unnamed').lower()})"
        return InputError(
            f"{path} is not TOML: {cause}. That line has the character {name}.\n"
            "Retype it with plain quotes, signs and digits."
        )
    return InputError(f"{path} is not TOML: {cause}.\n`pear configs pear_small` prints an example.")
