import pkgutil

import pytest
import torch

import tensorextrap as tx
from tensorextrap._cli import commands
from tensorextrap._kernels import describe_kernels

COMMANDS = [module.name for module in pkgutil.iter_modules(commands.__path__)]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_and_has_help(command, cli):
    assert command in cli("--help").out
    outcome = cli(command, "--help")
    assert outcome.code == 0
    assert "<bool>" not in outcome.out + cli("--help").out
    assert command == "info" or "--device" in outcome.out


def test_info_names_the_versions_and_the_kernels(cli, kernels):
    outcome = cli("info")
    assert outcome.code == 0
    assert torch.__version__ in outcome.out
    assert describe_kernels() in outcome.out
    assert describe_kernels().startswith(kernels)


def test_an_unknown_device_is_named(cli):
    outcome = cli("demo", "--device", "abacus")
    assert outcome.code == 2
    assert "device 'abacus' is not available" in outcome.err


def test_the_version_is_printed(cli):
    assert cli("--version")[:2] == (0, f"tensorextrap {tx.__version__}\n")


def test_a_missing_file_is_named(cli, tmp_path):
    outcome = cli("restore", tmp_path / "absent.png", "-o", tmp_path / "out.png")
    assert outcome.code == 2
    assert outcome.err == f"error: {tmp_path / 'absent.png'}: No such file or directory\n"
