"""How an option is declared, and the groups that check options and give their signatures."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields
from inspect import Parameter, Signature
from typing import Any, Literal, NamedTuple, Self, TypeVar, dataclass_transform

from driftline.common.errors import UsageError
from driftline.common.wording import did_you_mean, listed, quoted

# How a value is written at the command line. The plural forms are repeatable.
Form = Literal[
    "switch",
    "yes or no",
    "whole",
    "number",
    "text",
    "table",
    "tables",
    "texts",
    "named texts",
    "named consts",
    "named arrays",
    "each or all wholes",
    "each or all numbers",
    "weights",
]


class Rule(NamedTuple):
    """What a value must satisfy once it is `plain`, and what to say if it does not."""

    holds: Callable[[Any], bool]
    remedy: str
    plain: Callable[[Any], Any] = lambda value: value


class Option(NamedTuple):
    """One with no `form` has no flag. One that is not `recorded` cannot change an answer."""

    help: str
    form: Form | None
    metavar: str | None
    rule: Rule | None
    recorded: bool


def option(
    help: str,
    form: Form | None,
    metavar: str | None = None,
    *,
    default: Any,
    rule: Rule | None = None,
    recorded: bool = True,
    kw_only: bool = True,
) -> Any:
    row = Option(help, form, metavar, rule, recorded)
    return field(default=default, kw_only=kw_only, metadata={"option": row})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def whole(least: int, most: int) -> Rule:
    def plain(value: Any) -> int | None:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        return int(value) if is_number and value % 1 == 0 else None

    remedy = f"give a whole number from {least} to {most:,}"
    return Rule(lambda value: value is not None and least <= value <= most, remedy, plain)


def a_dict(example: str) -> Rule:
    return Rule(lambda value: isinstance(value, Mapping), f"give a dict, as in {example}")


Group = TypeVar("Group", bound="OptionGroup")


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(field, option))
class OptionGroup:
    """A frozen dataclass of options that checks their values, and makes them plain.

    All groups share one `__init__`, since generating one for each would slow every start.
    """

    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__doc__ or cls.__name__  # or the dataclass would work one out
        dataclass(init=False, repr=False, eq=False, kw_only=True)(cls)

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        if arguments:
            keywords = self.signature().bind(*arguments, **keywords).arguments
        known, table = self.fields(), self.table()
        for name, value in keywords.items():
            default, row = known[name].default, table.get(name)
            if row and type(value) is type(default) and value == default:
                continue
            vars(self)[name] = plain = row.rule.plain(value) if row and row.rule else value
            if row and row.rule and not row.rule.holds(plain):
                raise UsageError(f"{flag(name)} cannot be {value!r}", hint=row.rule.remedy)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(name)

    @classmethod
    @functools.cache
    def signature(cls) -> Signature:
        parameters = [
            Parameter(
                name,
                Parameter.KEYWORD_ONLY if row.kw_only else Parameter.POSITIONAL_OR_KEYWORD,
                default=Parameter.empty if row.default is MISSING else row.default,
                annotation=row.type,
            )
            for name, row in cls.fields().items()
        ]
        return Signature(sorted(parameters, key=lambda parameter: parameter.kind))

    @classmethod
    @functools.cache
    def fields(cls) -> dict[str, Field[Any]]:
        return {row.name: row for row in fields(cls)}  # type: ignore[arg-type]

    @classmethod
    @functools.cache
    def table(cls) -> dict[str, Option]:
        """The options by name. The arguments that a command cannot do without are left out."""
        return {name: row.metadata["option"] for name, row in cls.fields().items() if row.metadata}

    @classmethod
    def of(cls, *arguments: Any, **keywords: Any) -> Self:
        """From a user's call, in which an option of None is one that was left out."""
        for name in keywords:
            if name not in cls.fields():
                known = list(cls.table())
                hint = did_you_mean(name, known) or f"the options are {listed(known)}"
                raise UsageError(f"there is no option {quoted(name)}", hint=hint)
        given = {k: v for k, v in keywords.items() if v is not None or k not in cls.table()}
        needed = cls._arguments()
        named = {name: given.pop(name) for name in needed.parameters if name in given}
        return cls(**needed.bind(*arguments, **named).arguments, **given)

    @classmethod
    @functools.cache
    def _arguments(cls) -> Signature:
        """The signature without what is only an optional keyword, which is slow to bind."""
        rows = cls.signature().parameters.values()
        return Signature([p for p in rows if p.kind != p.KEYWORD_ONLY or p.default is p.empty])

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        table = self.table()
        return {name: value for name, value in vars(self).items() if name in table}

    def changed(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    def part(self, group: type[Group], **changes: Any) -> Group:
        """Only the options of one group."""
        known = group.fields()
        return group(**{k: v for k, v in self.given().items() if k in known} | changes)
