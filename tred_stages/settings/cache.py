"""Settings of the stores."""

from typing import Any, Literal, get_args

from pydantic import Field, field_validator

from tred_stages.settings.base import Choice, Section, UserPath

_Stage = Literal["response", "transport", "rasterize", "convolve", "readout"]


class CacheSettings(Section):
    """The stores that stages exchange."""

    dir: UserPath | None = None
    """Where they are kept. Default: `cache` in the output folder."""
    keep: list[Choice[_Stage]] = list(get_args(_Stage))
    """Stages whose stores are kept. The others run in memory, in the job that follows."""
    step: float = Field(default=2.0**-6, ge=0, le=1)
    """Stored charge and current are rounded to this or the power of 2 below, electrons; 0: not."""

    @field_validator("keep", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return value.split(",") if isinstance(value, str) else value

    def keeps(self, stage: str) -> bool:
        """Whether a stage's stores outlast the run.

        A stage that `keep` cannot name always keeps them.
        """
        return stage in self.keep or stage not in get_args(_Stage)
