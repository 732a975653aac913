"""All settings, section by section."""

from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from tred_stages.settings.base import Choice, Section, UserPath
from tred_stages.settings.cache import CacheSettings
from tred_stages.settings.continuous import ContinuousSettings
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.settings.detector import DetectorSettings
from tred_stages.settings.export import ExportSettings
from tred_stages.settings.light import LightSettings
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.settings.response import ResponseSettings
from tred_stages.settings.transport import TransportSettings

# What a job needs before it holds any batch: Python, torch, zarr and the store buffers.
_BASE_GB = 0.7
# Temporaries, the overlap between batches and the allocator's slack multiply a batch's own size.
_BATCH_SHARE = 1 / 8
# Larger batches fall out of a CPU's caches, and are slower.
_LARGEST_BATCH_BYTES = 2**27


class Settings(Section):
    """Everything that a run can be told. Units: cm, µs, MeV, kV/cm, electrons."""

    inputs: list[UserPath] = []
    """Files of track segments. Default: a generated sample."""
    output: UserPath | None = None
    """Folder for the results. Default: `results` in the current folder."""
    seed: int = 0
    """Seed of the noise and of charge fluctuations."""
    shards: int | None = Field(default=None, ge=1, le=10_000)
    """Sets of whole events per input. Default: one per 250 m or so of track in the TPCs."""
    memory_gb: float = Field(default=4.0, ge=1)
    """Memory that one job may use, GB."""
    device: Choice[str] = "auto"
    """auto, cpu, cuda or cuda:N."""
    scan: dict[str, list[Any]] = {}
    """Values by setting, as in `{readout.threshold: [5000, 7000]}`. Each combination is run."""
    variations: dict[str, dict[str, Any]] = {}
    """Changes by name, as in `{gain_up: {readout.gain: 4.4}}`. Each is run beside the nominal."""
    detector: DetectorSettings = DetectorSettings()
    response: ResponseSettings = ResponseSettings()
    transport: TransportSettings = TransportSettings()
    rasterize: RasterizeSettings = RasterizeSettings()
    convolve: ConvolveSettings = ConvolveSettings()
    readout: ReadoutSettings = ReadoutSettings()
    continuous: ContinuousSettings = ContinuousSettings()
    light: LightSettings = LightSettings()
    export: ExportSettings = ExportSettings()
    cache: CacheSettings = CacheSettings()

    @field_validator("inputs", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | Path) else value or []

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str) -> str:
        kind, _, number = device.partition(":")
        if device not in ("auto", "cpu", "cuda") and not (kind == "cuda" and number.isdecimal()):
            raise ValueError("must be auto, cpu, cuda or cuda:N")
        return device

    @property
    def has_points(self) -> bool:
        """Whether a run has the points of a scan or of variations, each with a folder."""
        return bool(self.scan or self.variations)

    def plain(self) -> Settings:
        """These settings without their scan and their variations."""
        return self.model_copy(update={"scan": {}, "variations": {}})

    @property
    def output_dir(self) -> Path:
        """The folder for the results."""
        return self.output or Path("results").absolute()

    @property
    def cache_dir(self) -> Path:
        """The folder for the stores."""
        return self.cache.dir or self.output_dir / "cache"

    @property
    def batch_bytes(self) -> int:
        """The working memory that a stage gives to one batch."""
        return int(min(_LARGEST_BATCH_BYTES, (self.memory_gb - _BASE_GB) * 1e9 * _BATCH_SHARE))
