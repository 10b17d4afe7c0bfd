"""What --help shows."""

import re

import pytest
import typer

from mmr_dask.commands import main, optical_maps
from support import run

COMMANDS = [name for name in typer.main.get_command(main.app).commands if name != "optical"]
COMMANDS += [f"optical {name}" for name in typer.main.get_command(optical_maps.app).commands]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_no_type_names(command):
    shown = run(*command.split(), "--help").stdout
    assert re.search(rf"Examples:\n  (\S+=\S+ )?mmr-dask {command}\b", shown)
    assert not re.search(r"<\w+(\[\w+\])?>", shown)


def test_the_first_help_says_what_the_program_and_each_command_do():
    introduction, _, commands = run("--help").stdout.partition("Commands:\n")
    assert "Give each multimapping read the place" in introduction
    assert "simulate" in commands and "..." not in commands


def test_the_flags_of_resolve_stand_in_groups():
    sections = dict(re.findall(r"(?m)^(\w+):\n((?:  .*\n)+)", run("resolve", "--help").stdout))
    assert list(sections) == ["Arguments", "Outputs", "Method", "Pairs", "MiTie", "Execution", "General", "Examples"]
    assert "--mapq" in sections["Outputs"] and "--max-fragment-size" in sections["Pairs"]


@pytest.mark.parametrize("command", [["mmr-dask", "resolve"], ["mmr"]])
def test_ignored_flags_are_hidden(command):
    shown = run(*command[1:], "--help", program=command[0]).stdout
    assert "--best-only" in shown and "--burn-in" not in shown and "--path-to-samtools" not in shown
