import pytest

from pear_jax.errors import InputError
from pear_jax.training.configs import load_config
from tests.toys import finish, start_python

BASE = 'base = "pear_small"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_no_break_spaces_and_comments_are_read_in_any_encoding(tmp_path, encoding):
    text = f'# Zürich, 5° "\n{BASE}[training]\n\u00a0\u00a0seed\u00a0=\u00a07\n'
    (tmp_path / "c.toml").write_text(text, encoding)
    assert load_config(tmp_path / "c.toml") == load_config("pear_small", "seed=7")


@pytest.mark.parametrize("end", ["\r", "\r\r\n"])
def test_any_line_end_is_read(tmp_path, end):
    (tmp_path / "c.toml").write_text(
        f"# mine\n{BASE}training.seed = 7\n".replace("\n", end), newline=""
    )
    assert load_config(tmp_path / "c.toml") == load_config("pear_small", "seed=7")


def test_text_keeps_its_no_break_spaces(tmp_path):
    (tmp_path / "c.toml").write_text(f'{BASE}description\u00a0= "5\u00a0km # é"', "utf-8")
    assert load_config(tmp_path / "c.toml").description == "5\u00a0km # é"


@pytest.mark.parametrize(
    ("line", "encoding", "message"),
    [
        ('training.init_from = "Zürich"', "cp1252", "line 2 has the byte 0xfc"),
        ("description = \u201cmine\u201d", "utf-8", r"U\+201C \(left double quotation mark"),
        ("training.seed = \u22121\n", "utf-8", "minus sign"),
        ('training.seed = "1"', "utf-8", "a whole number, without quotes"),
        ("```", "utf-8", "Remove the lines that start with"),
        ("training.seed = 1", "utf-16-le", "Save the file as UTF-8"),
    ],
)
def test_a_character_that_cannot_be_read_is_named(tmp_path, line, encoding, message):
    (tmp_path / "c.toml").write_text(BASE + line, encoding)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.toml")


@pytest.mark.slow
def test_an_ascii_locale_prints_a_config_that_reads_back(tmp_path, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "c.toml").write_text(f'{BASE}description = "Zürich"', "utf-8")
    printed = finish(start_python("-m", "pear_jax", "configs", tmp_path / "c.toml"))
    assert 'description = "Zürich"' in printed
