"""The data sets of a study: each loaded with its own options, under a name that no other has."""

from dataclasses import replace
from pathlib import Path

from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.dataset import Dataset
from bir_bench.data.sources import Sources, distinct_names
from bir_bench.data.table_options import NO_OPTIONS, TableOptions
from bir_bench.data.tables import from_pair
from bir_bench.experiments.folds import check_split
from bir_bench.experiments.settings import TRAINING_SETTINGS, Settings
from bir_bench.messages import InputError, notice
from bir_bench.predictions.request import split_names
from recalibrators.validation import name_key


def load_datasets(settings: Settings, sources: Sources) -> tuple[list[Dataset], dict[str, str]]:
    """Those that are named, then the other ones of the suites. And why any of those are skipped."""
    options = _options_by_name(settings)
    pairs = settings.definitions.get("datasets", {})
    loaded = {
        name: from_pair(name, pairs[name], options[name])
        if name in pairs
        else sources.load(name, options.get(name, NO_OPTIONS))
        for name in settings.datasets
    }
    _require_shared_columns(settings, [loaded[name] for name in options])
    datasets = _named_apart(loaded)
    for dataset in datasets:
        first = next(filter(dataset.has_the_rows_of, datasets))
        if first.name != dataset.name:
            notice(f"Warning: {first.name} and {dataset.name} are the same data, which will count once.")

    def check(dataset: Dataset) -> None:
        check_split(dataset, settings.pipeline, has_folds=settings.experiment != "sim")

    for dataset in datasets:
        check(dataset)
    skipped: dict[str, str] = {}
    for suite in settings.suites:
        members, reasons = sources.load_suite(suite, check)
        known = {dataset.fingerprint for dataset in datasets}
        datasets += [member for member in members if member.fingerprint not in known]
        skipped |= reasons
    names = [dataset.name for dataset in datasets]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the data set {repeated[0]!r} is named twice; drop one")
    return datasets, skipped


def _options_by_name(settings: Settings) -> dict[str, TableOptions]:
    """For each data set that takes options for its columns, which the paper's own do not."""
    general = settings.table_options
    names = [name for name in settings.datasets if name not in CATALOGUE or name not in settings.files]
    if not names and (unused := [option for option in general.given if option != "target"]):
        raise InputError(
            f"{TRAINING_SETTINGS.get(unused[0], '--group')} is for your own tables and OpenML's ids, "
            "not for the paper's data sets or a suite"
        )
    if len(names) > 1:
        general = replace(general, shared=general.ignore + general.nominal)
        if not settings.tables:
            notice(
                """Options for columns hold for all tables. In a config, [tables."FILE"] gives one its own."""
            )
    own = {Path(name).resolve(): options for name, options in settings.tables.items()}
    for name in settings.tables:
        if name in CATALOGUE and name not in names:
            raise InputError(
                f"[tables.{name}] is for one of the paper's data sets, which take no such options"
            )
        if name not in names and not Path(name).is_file():
            raise InputError(f'[tables."{name}"] names no file, and no data set of this study')
    return {name: general.with_own(own.get(Path(name).resolve(), NO_OPTIONS)) for name in names}


def _require_shared_columns(settings: Settings, datasets: list[Dataset]) -> None:
    """A column that is named for all tables must be in at least one."""
    known = {name_key(name) for dataset in datasets for names in dataset.roles.values() for name in names}
    for option, typed in {"--ignore": settings.ignore, "--nominal": settings.nominal}.items():
        for name in split_names([text for text in typed if name_key(text) not in known]):
            if name_key(name) not in known:
                raise InputError(f"{option} names the column {name!r}, which none of the tables has")


def _named_apart(loaded: dict[str, Dataset]) -> list[Dataset]:
    """Files of one name are told apart by their endings or folders."""
    datasets = dict(loaded)
    for name in {dataset.name for dataset in loaded.values()}:
        namesakes = [given for given, dataset in loaded.items() if dataset.name == name]
        files = [given for given in namesakes if loaded[given].source == "file"]
        if len(namesakes) > 1:
            taken = {dataset.name for dataset in datasets.values()}
            for given, new in zip(files, distinct_names([*map(Path, files)], taken), strict=True):
                datasets[given] = replace(loaded[given], name=new)
    return list(datasets.values())
