"""The options for head motion, which `reconstruct` and `enhance` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mkrem_adapters.options.declaration import Group, Option, Scope, ending_in
from mkrem_adapters.options.parsing import Options
from mkrem_plugin.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MotionOptions(Options):
    motion: Annotated[
        str | None,
        Option(
            "auto|FILE",
            "Correct for head motion in list mode, or between time frames. With auto it is found in the data; a .tsv "
            "gives a tracker's or another program's. By default a head that moved by over 1 mm is corrected, and off "
            "leaves out even the search.",
            group=Group.TIME,
            scope=Scope.ANY_SCAN,
            may_be_file=True,
        ),
    ] = None
    motion_output: Annotated[
        Path | None,
        Option(
            "FILE.tsv",
            "Also write the head's moves: onset, duration, trans_x to rot_z, and framewise_displacement.",
            group=Group.TIME,
            scope=Scope.DESTINATION,
            rule=ending_in(".tsv", ".csv"),
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.motion_output and self.ignores_motion:
            raise InputError("--motion off leaves nothing for --motion-output. Leave out one of them.")

    @property
    def ignores_motion(self) -> bool:
        return (self.motion or "").lower() == "off"

    @property
    def corrects_motion(self) -> bool:
        """Whether that is asked for, whatever the scan shows."""
        return bool(self.motion) and not self.ignores_motion

    @property
    def follows_motion(self) -> bool:
        """Whether the poses are wanted, even if they are not corrected."""
        return self.corrects_motion or bool(self.motion_output)

    @property
    def motion_table(self) -> Path | None:
        return Path(self.motion) if self.motion and self.motion.lower() not in ("auto", "off") else None
