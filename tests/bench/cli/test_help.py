import click
import pytest

from bir_bench.cli import main


@pytest.mark.parametrize("name", main.commands)
def test_help_ends_with_an_example_that_the_command_accepts(cli, tmp_path, name):
    (tmp_path / "results").mkdir()
    ending = cli(f"{name} --help").stdout.partition("\n  Example")[2].splitlines()[1:]
    assert ending, "add one to EXAMPLES in bir_bench/cli/__init__.py"
    for line in ending:
        assert line.split()[:2] == ["bir-bench", name] and len(line) <= 80
        main.commands[name].make_context(name, line.split()[2:])


@pytest.mark.parametrize("name", main.commands)
def test_the_command_and_each_option_are_explained_in_a_sentence(name):
    command = main.commands[name]
    assert command.help.splitlines()[0].endswith(".")
    for option in command.params:
        if isinstance(option, click.Option):
            words = (option.help or "").partition("[default")[0].replace("Repeatable.", "").strip()
            assert len(words.split()) >= 3 and words[0].isupper() and words.endswith("."), option.opts
