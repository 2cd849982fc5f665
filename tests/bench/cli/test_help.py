import pytest

from bir_bench.cli import main


@pytest.mark.parametrize("name", main.commands)
def test_help_ends_with_an_example_that_the_command_accepts(cli, tmp_path, name):
    (tmp_path / "results").mkdir()
    ending = cli(f"{name} --help").stdout.partition("\n  Example")[2].splitlines()[1:]
    assert ending, "add one in bir_bench/cli/examples.py"
    for line in ending:
        assert line.split()[:2] == ["bir-bench", name] and len(line) <= 80
        main.commands[name].make_context(name, line.split()[2:])
