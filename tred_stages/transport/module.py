"""Recombination, drift, attachment and diffusion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from tred_stages.detector import argon
from tred_stages.detector.distortion import DistortionMap
from tred_stages.detector.grid import Group
from tred_stages.detector.model import Detector
from tred_stages.errors import InputError
from tred_stages.settings.transport import TransportSettings
from tred_stages.sparse import noise
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import pick, ragged_range
from tred_stages.transport.clip import Spans, clip, inside
from tred_stages.transport.distortion import Distortion
from tred_stages.transport.drift import diffusion_variance, surviving_share
from tred_stages.transport.gaps import TileGaps
from tred_stages.transport.recombination import (
    MODELS,
    check_constant,
    escaping_share,
    recombining_dedx,
)
from tred_stages.transport.tables import Pieces, Segments

_LONGEST_PIECE = 1.0  # µs; all of a piece has one birth tick
_SHARE_ROUNDING = 1e-12  # of the shares of a segment, added up
_ROUNDING = 1e-9  # cm by which a piece that ends on a face may seem to pass it


@dataclass(frozen=True)
class Transported:
    """Pieces for each group of planes, and where every electron went."""

    pieces: list[Pieces]
    ledger: dict[str, float]


@dataclass(frozen=True)
class Ionization:
    """Pieces where they are born, after recombination."""

    source: Segments  # the segment of each piece
    tpc: Tensor
    share: Tensor  # of its segment
    ends: Tensor  # [n, 2, 3] cm
    times: Tensor  # [n, 2] µs, when the particle passed the ends
    liberated: Tensor  # electrons before recombination
    free: Tensor  # electrons after it
    key: Tensor | None  # of the piece's random numbers


@dataclass(frozen=True)
class _Lines(Columns):
    """Pieces before they drift."""

    tpc: Tensor
    ends: Tensor  # [n, 2, 3] cm
    born: Tensor  # [n, 2] µs


class Transport(nn.Module):
    """Takes segments to pieces: recombination, drift, attachment and diffusion.

    The physical constants are float64 buffers, named as their settings, and the output is
    differentiable in them. Those of the argon have one value per TPC.
    """

    lifetime: Tensor
    longitudinal_diffusion: Tensor
    transverse_diffusion: Tensor
    drift_speed: Tensor
    field: Tensor
    low: Tensor
    high: Tensor
    anode: Tensor
    plane_counts: Tensor
    plane_group: Tensor
    plane_axes: Tensor
    plane_origin: Tensor
    plane_distance: Tensor
    least_sigma: Tensor

    def __init__(
        self,
        detector: Detector,
        groups: Sequence[Group],
        settings: TransportSettings,
        seed: int = 0,
        stem: str = "",
        distortion: DistortionMap | None = None,
    ) -> None:
        super().__init__()
        self.settings = settings
        self.groups = len(groups)
        self.key = noise.root_key(seed, stem, "transport")
        self.distortion = Distortion(distortion) if distortion else None
        has_gaps = any(plane.gaps for plane in detector.planes)
        self.gaps = TileGaps(detector.planes) if has_gaps else None
        media = [tpc.medium for tpc in detector.tpcs]
        group_of = {plane: n for n, group in enumerate(groups) for plane in group.planes}
        grids = [groups[group_of[plane]].grid for plane in range(len(detector.planes))]
        constants = {
            **{name: getattr(settings, name) for name in MODELS[settings.recombination][1]},
            "lifetime": [medium.lifetime for medium in media],
            "longitudinal_diffusion": [medium.longitudinal_diffusion for medium in media],
            "transverse_diffusion": [medium.transverse_diffusion for medium in media],
            "drift_speed": [medium.speed(settings.drift_speed) for medium in media],
            "field": [medium.field for medium in media],
            "low": [tpc.low for tpc in detector.tpcs],
            "high": [tpc.high for tpc in detector.tpcs],
            "anode": [tpc.anode for tpc in detector.tpcs],
            "plane_axes": [plane.axes for plane in detector.planes],
            "plane_origin": [plane.origin for plane in detector.planes],
            "plane_distance": [grid.plane for grid in grids],
            # Quadrature cannot resolve a Gaussian that is narrower than half a cell. Across
            # pixels the least width depends on the method, so there the rasterizer sets it.
            "least_sigma": [
                [g.widest_cell / 2, g.tick / 2] if g.axes == 1 else [1e-6, 1e-6, g.tick / 2]
                for g in grids
            ],
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64, device="cpu"))
        for name, numbers in (
            ("plane_counts", [len(tpc.planes) for tpc in detector.tpcs]),
            ("plane_group", [group_of[plane] for plane in range(len(grids))]),
        ):
            self.register_buffer(name, torch.tensor(numbers, device="cpu"))

    def set_constants(self, constants: Mapping[str, Tensor | float]) -> None:
        """Replace physical constants, named as their settings. Tensors keep their gradients.

        A constant of the argon takes one value, or one per TPC.
        """
        for name, given in constants.items():
            check_constant(name, self.settings)
            old: Tensor = getattr(self, name)
            value = torch.as_tensor(given, dtype=old.dtype, device=old.device)
            if value.ndim and value.shape != old.shape:
                per_tpc = f", or one for each of the {len(old)} TPCs" if old.ndim else ""
                raise InputError(f"{name}: give one value{per_tpc}")
            positive = value > 0 if name in ("lifetime", "drift_speed") else value >= 0
            if not (positive & value.isfinite()).all():
                raise InputError(f"{name}: must be positive and finite, not {value.tolist()}")
            setattr(self, name, value.expand_as(old))

    def forward(self, segments: Segments) -> Transported:
        """Transport a batch of segments."""
        skipped = self._skipped(segments)
        active = segments.where(~skipped)
        spans = clip(active.start, active.end, self.low, self.high)
        born = self._ionize(active, spans)
        source, tpc, free = born.source, born.tpc, born.free

        lines = _Lines(tpc, born.ends, born.times)
        staying = torch.ones_like(free)  # the share that a distortion leaves in the TPC
        counts = {}
        if self.distortion is not None:
            lines, staying = self._confine(replace(lines, ends=self.distortion(born.ends)))
            counts["pieces_outside_map"] = self.distortion.misses(born.ends).any(1).sum()
        middle_x = lines.ends[..., 0].mean(1)
        drift_time = (middle_x - self.anode[tpc]).abs() / self.drift_speed[tpc]
        drifting = free * staying
        surviving = surviving_share(drift_time, self.lifetime[tpc])
        arrived = self._thin(drifting, surviving, born.key, 1)

        ionized = _ion_pairs(active)
        # What lies in no TPC recombines too, in the first TPC's field.
        held = torch.zeros_like(ionized).index_add(0, spans.segment, spans.leave - spans.enter)
        stray = ionized * (1 - held).masked_fill((1 - held).abs() < _SHARE_ROUNDING, 0)
        outside = stray * self._escape(active, self.field[0])
        totals: dict[str, Tensor | float] = {
            "segments": len(segments),
            "skipped_segments": skipped.sum(),
            "track_cm": _track(active, spans).sum(),
            "ionized": ionized.sum(),
            "recombined": (born.liberated - free).sum() + (stray - outside).sum(),
            "outside": outside.sum() + (free - drifting).sum(),
            "attached": (drifting - arrived).sum(),
            "arrived": arrived.sum(),
            **counts,
        }
        ledger = {n: t.item() if isinstance(t, Tensor) else t for n, t in totals.items()}

        pieces = self._project(source, lines, drift_time, arrived)
        if self.gaps is not None:
            pieces = self.gaps(pieces)
        group = self.plane_group[pieces.plane].masked_fill(pieces.electrons <= 0, -1)
        return Transported([pieces.where(group == n) for n in range(self.groups)], ledger)

    def ionization(self, segments: Segments) -> Ionization:
        """The pieces of `forward` before they drift, with the same random draws."""
        active = segments[~self._skipped(segments)]
        return self._ionize(active, clip(active.start, active.end, self.low, self.high))

    def _skipped(self, segments: Segments) -> Tensor:
        idle = torch.isin(segments.pdg, segments.pdg.new_tensor(self.settings.skip_pdg))
        return idle | segments.skipped

    def _ionize(self, active: Segments, spans: Spans) -> Ionization:
        """Cut the spans of segments into pieces, and let each piece recombine."""
        lasting = (active.duration[spans.segment] * (spans.leave - spans.enter)).detach().abs()
        parts, number = self._split(spans, _track(active, spans), lasting)
        source, tpc = active[parts.segment], parts.box
        share = parts.leave - parts.enter
        fractions = torch.stack([parts.enter, parts.leave], 1)
        ends = torch.lerp(source.start[:, None], source.end[:, None], fractions[..., None])
        times = source.t0[:, None] + (fractions - 0.5) * source.duration[:, None]
        field = self.field[tpc]
        if self.distortion is not None:
            field = self.distortion.field_at(ends.mean(1), field)
        liberated = _ion_pairs(source) * share
        key = None
        if self.settings.fluctuations:
            key = noise.derive(self.key, source.event, source.segment_id, tpc, number)
        free = self._thin(liberated, self._escape(source, field), key, 0)
        return Ionization(source, tpc, share, ends, times, liberated, free, key)

    def _split(self, spans: Spans, length: Tensor, lasting: Tensor) -> tuple[Spans, Tensor]:
        """Equal parts of each span, and their numbers within it."""
        counts = torch.maximum(length / self.settings.max_piece, lasting / _LONGEST_PIECE)
        counts = (counts - 1e-9).ceil().clamp(min=1).long()
        span, number = ragged_range(counts)
        whole = spans[span]
        share = (whole.leave - whole.enter) / counts[span]
        enter = whole.enter + number * share
        return Spans(whole.segment, whole.box, enter, enter + share), number

    def _confine(self, lines: _Lines) -> tuple[_Lines, Tensor]:
        """What of each displaced line is still in its own TPC, and the share that this is."""
        box = self.low[lines.tpc] - _ROUNDING, self.high[lines.tpc] + _ROUNDING
        enter, leave = inside(lines.ends[:, 0], lines.ends[:, 1], *box)
        fractions = torch.stack([enter, leave], 1)
        ends = torch.lerp(lines.ends[:, :1], lines.ends[:, 1:], fractions[..., None])
        born = torch.lerp(lines.born[:, :1], lines.born[:, 1:], fractions)
        return _Lines(lines.tpc, ends, born), leave - enter

    def _escape(self, segments: Segments, field: Tensor) -> Tensor:
        """The chance to escape recombination: 1 for rows that give their electrons."""
        dedx = recombining_dedx(self.settings, segments.dedx, segments.start, segments.end)
        chance = escaping_share(self.settings.recombination, self, dedx, field)
        return torch.where(segments.electrons.isnan(), chance, 1)

    def _thin(self, electrons: Tensor, chance: Tensor, key: Tensor | None, draw: int) -> Tensor:
        """How many of `electrons` survive with this `chance`.

        With a `key` for fluctuations, the number is drawn from the normal approximation to its
        binomial law. Otherwise it is the mean.
        """
        mean = electrons * chance
        if key is None:
            return mean
        width = (mean * (1 - chance)).clamp(min=1e-30).sqrt()
        scatter = width * noise.normal(noise.derive(draw, key))
        # A symmetric limit keeps the number physical without biasing small deposits.
        limit = torch.minimum(mean, electrons - mean)
        return mean + scatter.clamp(-limit, limit)

    def _project(
        self, source: Segments, lines: _Lines, drift_time: Tensor, electrons: Tensor
    ) -> Pieces:
        """The pieces: each line in the coordinates of each plane of its TPC."""
        part, view = ragged_range(self.plane_counts[lines.tpc])
        tpc = lines.tpc
        plane = pick((self.plane_counts.cumsum(0) - self.plane_counts)[tpc], part) + view
        speed, anode = self.drift_speed[tpc], self.anode[tpc]
        # Signed, so that the gradient is right at the anode itself.
        inward = torch.where(anode == self.low[tpc, 0], 1, -1)
        along_y, along_z = pick(self.plane_axes, plane).unbind(-1)
        origin, plane_distance = pick(self.plane_origin, plane), pick(self.plane_distance, plane)

        def coordinates(end: int) -> Tensor:
            x, y, z = lines.ends[:, end].unbind(1)
            across = along_y * pick(y, part)[:, None] + along_z * pick(z, part)[:, None]
            distance = pick((x - anode) * inward, part) - plane_distance
            crossing = pick(lines.born[:, end], part) + distance / pick(speed, part)
            return torch.cat([across - origin, crossing[:, None]], 1)

        axes = self.plane_origin.shape[1]
        diffusion = [self.transverse_diffusion[tpc]] * axes
        diffusion.append(self.longitudinal_diffusion[tpc] / speed**2)
        variance = diffusion_variance(torch.stack(diffusion, 1), drift_time[:, None])
        extent = torch.stack([*[source.sigma_tran] * axes, source.sigma_long / speed], 1)
        variance = pick(variance + extent**2, part)
        return Pieces(
            event=pick(source.event, part),
            plane=plane,
            row=pick(source.row, part),
            segment_id=pick(source.segment_id, part),
            start=coordinates(0),
            end=coordinates(1),
            sigma=torch.maximum(variance, pick(self.least_sigma**2, plane)).sqrt(),
            electrons=pick(electrons, part),
            birth=pick(lines.born.amin(1), part),
        )


def _ion_pairs(segments: Segments) -> Tensor:
    """The electrons that each segment liberates, or those that its row gives."""
    given = segments.electrons
    return torch.where(given.isnan(), segments.energy / argon.IONIZATION_ENERGY, given)


def _track(segments: Segments, spans: Spans) -> Tensor:
    """The length of each span, in cm."""
    length = (segments.end - segments.start).detach().norm(dim=1)[spans.segment]
    return length * (spans.leave - spans.enter).detach()
