"""Write an input's hits as `packets.h5`, in the LArPix format. No torch here."""

import json
from collections.abc import Iterator
from typing import Any

import h5py

from tred_stages.files.writing import replacing
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.results.folder import PACKETS_FILE, PACKETS_VERSION, append
from tred_stages.results.light_packets import PacketLight
from tred_stages.results.packets.copied import copy_tables, event_times, trajectory_ids
from tred_stages.results.packets.decoding import flow_advice
from tred_stages.results.packets.drifted import drifted_segments
from tred_stages.results.packets.hardware import hardware
from tred_stages.results.packets.schedule import schedule
from tred_stages.results.packets.sources import no_sources
from tred_stages.results.packets.stream import PacketStream
from tred_stages.store.job import Job, Progress

_CHUNK_BYTES = 2**19


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Write the input's `packets.h5`."""
    settings, export = setup.settings, setup.settings.export
    channels, form = hardware(setup)
    assert job.source is not None
    source = SegmentFile(job.source).selected(settings)
    events = schedule(source, event_times(source), export)
    trajectories = trajectory_ids(source) if export.truth else None
    light = PacketLight(job.output, setup, events) if settings.light.enabled else None
    triggers = light.trigger_packets(channels) if light else None
    with (
        h5py.File(job.output / "hits.h5", "r") as hits,
        replacing(job.output / PACKETS_FILE) as temporary,
        h5py.File(temporary, "w") as file,
    ):
        stream = PacketStream(hits, channels, form, events, trajectories, settings, triggers)
        packets = form.begin(file, larnd_constants(setup))
        kind = no_sources(0, export.sources).dtype
        sources = file.create_dataset(
            "mc_packets_assn",
            (0,),
            kind,
            maxshape=(None,),
            chunks=(max(1, _CHUNK_BYTES // kind.itemsize),),
            compression=1,
        )
        hit_rows = file.create_dataset("hit_rows", (0,), "i8", maxshape=(None,), chunks=(4096,))
        for part in stream:
            append(packets, part.packets)
            append(sources, part.sources)
            append(hit_rows, part.hit_rows)
            progress(part.progress)
        segments = drifted_segments(source, setup, events)
        copy_tables(
            source, light.with_photons(segments, source) if light else segments, file, events
        )
        if light:
            light.write(file, source, stream.lead_seconds)
        notices = [*events.notices, *(f"packets: {text}" for text in _notices(stream, setup))]
        file.attrs.update(
            format_version=PACKETS_VERSION,
            key=job.key,
            hits_key=hits.attrs["key"],
            versions=hits.attrs["versions"],
            events="separate" if events.separate else "spills",
            notices=json.dumps(notices),
            ndlar_flow=flow_advice(setup, channels, form),
        )


def larnd_constants(setup: Setup) -> dict[str, Any]:
    """The first TPC's constants, under larnd-sim's names and in its units."""
    tpc = setup.detector.tpcs[0]
    medium = tpc.medium
    return {
        "vdrift": setup.drift_speeds[0],
        "lifetime": medium.lifetime,
        "long_diff": medium.longitudinal_diffusion / 1e6,
        "tran_diff": medium.transverse_diffusion / 1e6,
        "drift_length": round(tpc.high[0] - tpc.low[0], 9),
    }


def _notices(stream: PacketStream, setup: Setup) -> Iterator[str]:
    if stream.cut_hits:
        yield (
            f"{stream.cut_hits} hits have more sources than the {setup.settings.export.sources} "
            f"of export.sources, up to {stream.most_sources}; mc_packets_assn leaves out the "
            f"smallest, at most {stream.cut_fraction:.2g} of a hit, and hits.h5 has them all"
        )
    if stream.unwired:
        yield f"{stream.unwired} hits are on pixels without a channel, and have no packet"
    if stream.lead_seconds:
        yield f"all times are {stream.lead_seconds} s later than the input's, as some are negative"
    if stream.silences:
        yield (
            f"{stream.silences} long silences have one sync each, not one a second; "
            "take the seconds from the timestamp packets"
        )
