"""Settings of the light stage."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from tred_stages.settings.base import Choice, Section, UserPath

# These bounds also hold for the same entries of larnd-sim's properties file.
Gain = Annotated[float, Field(ge=-1e6, le=0)]  # counts·µs per photoelectron
Efficiency = Annotated[float, Field(ge=0, le=100)]
Threshold = Annotated[float, Field(lt=0)]  # counts
Fraction = Annotated[float, Field(ge=0, le=1)]
DecayTime = Annotated[float, Field(ge=1e-4, le=5)]  # µs
Span = Annotated[float, Field(ge=0, le=50)]  # µs


class LightSettings(Section):
    """Scintillation light. What is left empty is the preset's, or the properties file's."""

    enabled: bool = False
    """Simulate the light detectors, and write `light.h5`."""
    noise: bool = True
    """Draw the photoelectrons and add electronic noise. Otherwise waveforms are their means."""
    table: UserPath | list[UserPath] | None = None
    """larnd-sim's .npz table of visibilities, or a list with one per module. Default: built in."""
    table_order: Choice[Literal["top_down", "bottom_up"]] | None = None
    """How tables and channels count y: top_down, or bottom_up as larnd-sim since November 2025."""
    impulse_file: UserPath | None = None
    """larnd-sim's .npy of a SiPM's response to one photoelectron. Default: a damped sine."""
    noise_file: UserPath | None = None
    """larnd-sim's .npy of noise spectra, a row for each channel. Default: white noise."""
    trigger: Choice[Literal["beam", "threshold"]] | None = None
    """beam: one record of all channels for each event; threshold: each module triggers itself."""
    threshold: Threshold | list[Threshold] | None = None
    """Trigger level of each sum of six channels, negative ADC counts. A short list repeats."""
    window: tuple[Span, Span] | None = None
    """How long a record lasts before and after its trigger, µs."""
    gain: Gain | list[Gain] | None = None
    """Pulse area of a photoelectron in each channel, negative counts·µs. A short list repeats."""
    efficiency: Efficiency | list[Efficiency] | None = None
    """Factor on each channel's visibility. A short list repeats."""
    singlet_fraction: Fraction | None = None
    """Share of the photons that come from the fast decay."""
    triplet_time: DecayTime | None = None
    """Time constant of the slow decay, µs."""

    @property
    def tables(self) -> list[Path]:
        """The table files: none, one for all modules, or one for each."""
        return [self.table] if isinstance(self.table, Path) else self.table or []
