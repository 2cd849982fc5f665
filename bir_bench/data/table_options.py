"""What the user says about the columns of a data set. The options and a config's keys follow this."""

from dataclasses import dataclass, fields, replace

from bir_bench.messages import InputError


@dataclass(frozen=True)
class TableOptions:
    """The options of the same names. `header` is None unless the user has said whether there is one."""

    target: str | None = None
    ignore: tuple[str, ...] = ()
    nominal: tuple[str, ...] = ()
    group: str | None = None
    header: bool | None = None
    #: The names in `ignore` and `nominal` that were given for several tables, so that this one may lack them.
    shared: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for option, name in {"target": self.target, "group": self.group}.items():
            if not isinstance(name, str | None):
                raise InputError(f"{option} must be a column's name; got {name!r}")
        if not isinstance(self.header, bool | None):
            raise InputError(f"header must be true or false; got {self.header!r}")

    @property
    def given(self) -> list[str]:
        """The options that are set."""
        return [option for option in TABLE_OPTIONS if getattr(self, option) not in (None, ())]

    def with_own(self, own: "TableOptions") -> "TableOptions":
        """These options for all tables, under those of one. Its lists add to these, and the rest replaces."""
        chosen = {option: getattr(own, option) for option in own.given}
        return replace(
            replace(self, **chosen), ignore=self.ignore + own.ignore, nominal=self.nominal + own.nominal
        )


TABLE_OPTIONS = [each.name for each in fields(TableOptions) if each.name != "shared"]
NO_OPTIONS = TableOptions()
