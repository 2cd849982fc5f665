"""`datasets`, `methods`, `cache` and `contract`."""

import textwrap
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bir_bench.cache import KINDS, Cache
from bir_bench.cli import options
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.messages import RunError

if TYPE_CHECKING:
    from bir_bench.data.sources import Sources


@click.command()
@options.data
def datasets(sources: "Sources") -> None:
    """List data sets and published predictions, with their sources."""
    click.echo(f"{'name':<14}{'OpenML':>7}{'rows':>6}{'features':>10}{'classes':>9}  source")
    for name, entry in CATALOGUE.items():
        sizes = f"{entry.openml_id:>7}{entry.rows:>6}{entry.features:>10}{entry.classes:>9}"
        click.echo(f"{name:<14}{sizes}  {sources.origin(name)}")
    click.echo("\nThe bundled copies equal OpenML's files, except:")
    for name, entry in CATALOGUE.items():
        if entry.bundled_differs:
            click.echo(f"  {name}: {entry.bundled_differs}")
    click.echo("--dataset also takes any OpenML id, or an ARFF, CSV or Parquet file.")
    _list_published(sources)


def _list_published(sources: "Sources") -> None:
    from bir_bench.data import published

    click.echo("\nFor --predictions: published (all of these), a data set, or DATASET/MODEL.")
    click.echo(f"{'name':<27}{'rows':>7}{'classes':>9}{'accuracy':>10}  {'scores':<15}source")
    for repository, members in groupby(published.index(), key=lambda entry: entry.repository):
        entries = list(members)
        click.echo(f"\n{repository} ({published.CREDITS[repository]}; {entries[0].licence})")
        for entry in entries:
            sizes = f"{entry.rows:>7}{entry.classes:>9}{entry.accuracy:>10.4f}"
            click.echo(f"  {entry.name:<25}{sizes}  {entry.kind:<15}{published.origin(entry, sources)}")


@click.command()
def methods() -> None:
    """List the calibrators, single-index models and base models."""
    from bir_bench import peers
    from bir_bench.experiments.methods import ROLES, gives_way, plug_ins
    from recalibrators.registry import KEEP_TOP_CLASS, lacks_extra

    for role, title in {
        "calibrate": "Calibrators",
        "sim": "Single-index models",
        "model": "Base models",
    }.items():
        click.secho(title, bold=True)
        for name, method in ROLES[role][0].items():
            if not gives_way(role, name):
                lacking = " (extra not installed)" if lacks_extra(name) else ""
                click.echo(f"  {name:<18}{method.summary}{lacking}")
        for name, target in plug_ins(role).items():
            click.echo(f"  {name:<18}plug-in {target}")
        click.echo()
    lacking = f" (extra not installed; {peers.INSTALL})" if peers.missing_packages("peer-ts") else ""
    click.secho("CalArena's calibrators, from probmetrics", bold=True)
    click.echo(
        textwrap.fill(
            ", ".join(peers.ENTRIES) + lacking,
            80,
            initial_indent="  ",
            subsequent_indent="  ",
            break_on_hyphens=False,
        )
    )
    click.echo()
    click.echo(f"These keep each row's top class: {', '.join(KEEP_TOP_CLASS)}.")
    click.echo("Any bir<k> works, and module:Class adds your own.")


@click.command()
@click.argument("action", type=click.Choice(["show", "clear"]), default="show")
@click.option("--keep-downloads", is_flag=True, help="Clear all but the downloads.")
@options.cache_dir
def cache(action: str, keep_downloads: bool, cache_dir: Path | None) -> None:
    """Show or clear the cache.

    It holds downloads, the base models' scores and finished results. Without an action, it is shown.
    """
    store = Cache.at(cache_dir)
    click.echo(f"Cache in {store.folder}")
    for kind, meaning in KINDS.items():
        if action == "clear" and not (keep_downloads and kind == "downloads"):
            store.clear(kind)
        count, size = store.usage(kind)
        click.echo(f"{count:>8,} entries {size / 1e6:>9.1f} MB  {meaning}")


@click.command()
@click.argument("method")
@click.option("--config", type=options.FILE, help="A TOML file with the method's options.")
def contract(method: str, config: Path | None) -> None:
    """Check that a calibrator behaves as the built-in ones do.

    METHOD is an id, or your own class as my_module:MyCalibrator. It is tried on edge cases and bad input.
    The command ends with status 1 if any check fails.
    """
    from bir_bench.experiments.methods import find_recipe
    from bir_bench.experiments.settings import make_settings
    from recalibrators.contract import run_contract

    recipe = find_recipe("calibrate", method, make_settings("calibrate", config).options.get(method))
    verdicts = run_contract(recipe.build(random_state=0))
    if len(verdicts) == 1:
        raise RunError(f"{method} cannot be checked: {verdicts[0][2]}. A benchmark runs it as it is")
    for name, status, detail in verdicts:
        click.echo(f"{status:<8}{name}{f': {detail}' if detail else ''}")
    if failed := sum(status == "failed" for _, status, _ in verdicts):
        raise RunError(
            f"{failed} of {len(verdicts)} checks failed. A benchmark needs only fit and predict_proba; "
            "subclassing recalibrators.Calibrator handles most of the rest"
        )


COMMANDS = (datasets, methods, cache, contract)
