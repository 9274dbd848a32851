import pytest

from pear_jax.cli.main import COMMANDS, main
from tests.toys import finish, start_python


def test_help_lists_every_command_without_loading_numerical_libraries():
    script = (
        "import sys; from pear_jax.cli.main import main; main(['--help']);"
        "assert not {'jax', 'numpy', 'xarray'} & set(sys.modules)"
    )
    output = finish(start_python("-c", script))
    assert all(command in output for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_explains_itself(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    assert f"pear {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("trian", "train"),
        ("train --config=pear_smal", "pear_small"),
        ("train --config=pear_small --set learning_rat=1", "learning_rate"),
        ("train --config=pear_small --data absent.zarr", "absent.zarr"),
        ("forecast absent --init absent.zarr --out out.nc", "absent"),
        ("evaluate absent --data absent.zarr --out scores", "absent"),
        ("simulate --out store.zarr --nside 33", "33"),
    ],
)
def test_bad_input_ends_with_code_2_and_writes_nothing(
    arguments, advice, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    message = capsys.readouterr().err
    assert message.startswith("error: ") and advice in message
    assert not any(tmp_path.iterdir())


def test_a_printed_config_trains_the_same_model(tmp_path, capsys):
    from pear_jax import load_config

    assert main(["configs", "pear_plus_small"]) == 0
    (tmp_path / "mine.toml").write_text(capsys.readouterr().out)
    assert load_config(tmp_path / "mine.toml") == load_config("pear_plus_small")
