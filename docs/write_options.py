"""Writes the manual's table of options from their declarations: python docs/write_options.py"""

from collections import defaultdict
from pathlib import Path

import typer.main

from mkrem_adapters.cli import app
from mkrem_adapters.options.declaration import Group

PAGE = Path(__file__).with_name("options.md")
INTRODUCTION = """<!-- Made by docs/write_options.py. Change an option where it is declared, and run that script. -->
# Options

An option has the same name as a flag, as a column of a [cohort's table](studies.md#cohorts), and as a key in a
[settings file](command-line.md#a-settings-file-of-your-own). `mkrem COMMAND --help` lists those of one command, and
[Running, checking and repeating](command-line.md) says what each command does.
"""


def cells(parameter):
    is_flag = parameter.param_type_name == "option"
    names = ", ".join([*parameter.opts, *parameter.secondary_opts]) if is_flag else ""
    typed = f"{names} {parameter.metavar or ''}".strip().replace("|", " or ")
    return f"`{typed}`", parameter.help.translate(str.maketrans({"|": r"\|", "<": "&lt;", "*": r"\*"}))


def page():
    """One row for each option and meaning, which names the commands that share it."""
    commands = typer.main.get_command(app).commands
    users, groups = defaultdict(list), {}
    for name, command in commands.items():
        for parameter in command.params:
            row, group = cells(parameter), parameter.rich_help_panel
            users[row].append(name)
            groups.setdefault(row, group if group in set(Group) else Group.MAIN)
    lines = [INTRODUCTION]
    for group in Group:
        lines += [f"## {group}\n", "| Option | Commands | Meaning |", "|---|---|---|"]
        rows = [row for row in users if groups[row] == group]
        for typed, meaning in sorted(rows, key=lambda row: ("--" in row[0], row[0])):
            names = users[typed, meaning]
            lines.append(
                f"| {typed} | {'all' if names == list(commands) else ', '.join(names)} | {meaning} |"
            )
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
