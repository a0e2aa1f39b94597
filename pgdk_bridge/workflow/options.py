"""The options of reading a scan. Each is a keyword of `load`, a flag of `pgdk reconstruct` and a study-file key."""

from pathlib import Path
from typing import Any

from pydantic import Field, PositiveFloat, PositiveInt

from ..core.options import Options


class LoadOptions(Options):
    frames: Path | Any = Field(
        None,
        description="Frames as count x seconds, as in 12x10,3x20, or a timing file. Default: those of the input.",
        json_schema_extra={"metavar": "SPEC"},
    )
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] | None = Field(
        None, description="Voxels along each axis. Default: the input's.", json_schema_extra={"metavar": "X Y Z"}
    )
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = Field(
        None, description="Voxel size in mm. Default: the input's.", json_schema_extra={"metavar": "X Y Z"}
    )


# The option sets of `pgdk reconstruct` beside Settings and Resources.
FILE_OPTIONS: tuple[type[Options], ...] = (LoadOptions,)
