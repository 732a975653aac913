"""The job that writes an input's packets."""

from __future__ import annotations

import hashlib

from tred_stages.errors import InputError
from tred_stages.formats.larnd_layout import channel_map
from tred_stages.settings import Settings
from tred_stages.stages.job import Job
from tred_stages.store.digests import source_digest, value_digest


def packets_job(collect: Job, settings: Settings) -> Job:
    """The job that follows `collect`, whose key covers the input's content and the clock."""
    if settings.readout.scheme == "qpix":
        raise InputError("export.packets: LArPix packets cannot hold the resets of qpix")
    channels = channel_map(settings.detector)
    if channels is None:
        raise InputError(
            "export.packets: needs detector.layout, larnd-sim's pixel layout file for this "
            "detector, which gives each pixel its chip and channel"
        )
    distinct = {id(anode): anode for anode in channels.anodes}
    digests = {name: hashlib.sha256(a.tobytes()).hexdigest() for name, a in distinct.items()}
    recipe = {
        "code": source_digest("tred_stages.stages.packets"),
        "channels": [[digests[id(anode)] for anode in channels.anodes], channels.groups],
        "export": settings.export.model_dump(exclude={"report"}),
    }
    key = value_digest([collect.key, recipe])
    return Job(stage="packets", key=key, output=collect.output, source=collect.source)
