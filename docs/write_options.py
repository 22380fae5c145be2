"""Writes the manual's table of options from their declarations: python docs/write_options.py"""

from collections import defaultdict
from pathlib import Path

import typer.main

from mkrem_adapters.cli import app
from mkrem_adapters.options.declaration import Group

PAGE = Path(__file__).with_name("options.md")
INTRODUCTION = """<!-- Made by docs/write_options.py. Change an option where it is declared, and run that script. -->
# Options

This page lists every option of every command, as `--help` does. An option has the same name as a flag, as a column of a
[cohort's table](studies.md#cohorts), and as a key in a [settings file](repeating.md#a-settings-file-of-your-own).
[Command line](command-line.md) explains how the commands are used.
"""


def row(parameter):
    is_flag = parameter.param_type_name == "option"
    names = ", ".join([*parameter.opts, *parameter.secondary_opts]) if is_flag else ""
    typed = f"{names} {parameter.metavar or ''}".strip().replace("|", " or ")
    meaning = parameter.help.translate(str.maketrans({"|": r"\|", "<": "&lt;", "*": r"\*"}))
    return f"| `{typed}` | {meaning} |"


def page():
    lines = [INTRODUCTION]
    for name, command in typer.main.get_command(app).commands.items():
        groups = defaultdict(list)
        for parameter in command.params:
            group = parameter.rich_help_panel
            groups[group if group in set(Group) else Group.MAIN].append(parameter)
        lines += [f"## {name}\n", command.help.partition("\n")[0] + "\n"]
        for group in filter(groups.get, Group):
            arguments_first = sorted(groups[group], key=lambda each: each.param_type_name)
            lines += [f"| {group} | Meaning |", "|---|---|", *map(row, arguments_first), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
