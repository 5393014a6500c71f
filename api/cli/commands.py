"""The group of commands. A command's module is imported only when that command is wanted."""

from __future__ import annotations

from importlib import import_module

import click

from driftline.common.version import __version__
from driftline.common.wording import did_you_mean, quoted

# Each command's module in this package, in the order that help lists them.
_HOMES = {
    "check": "modelling",
    "compile": "modelling",
    "simulate": "modelling",
    "filter": "modelling",
    "smooth": "modelling",
    "fit": "modelling",
    "profile": "modelling",
    "forecast": "modelling",
    "backtest": "modelling",
    "compare": "modelling",
    "select": "modelling",
    "sensors": "sensors",
    "examples": "writing",
    "fmt": "writing",
    "lsp": "writing",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_HOMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in _HOMES:
            problem, hint = (
                f"there is no command {quoted(cmd_name)}",
                did_you_mean(cmd_name, _HOMES),
            )
            ctx.fail(f"{problem}; {hint}" if hint else problem)
        return getattr(import_module(f"driftline.cli.{_HOMES[cmd_name]}"), cmd_name)


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="driftline %(version)s")
def commands() -> None:
    """Filter, fit and cross-check state-space models written in .ssm files."""
