"""The light stage: one shard of an input file to a store of photoelectrons and waveforms."""

from tred_stages.formats.segments import SegmentFile
from tred_stages.light_chain import LightChain
from tred_stages.store.work import Work


def run(work: Work) -> None:
    """Simulate the shard's light, and write its store."""
    job = work.job
    assert job.source is not None and job.portions is not None
    file = SegmentFile(job.source).selected(work.setup.settings)
    chain = LightChain(work.setup, work.device, job.stem)
    for number, portion in enumerate(job.portions):
        slices = work.excluded(file.slices(*portion.rows))
        for part in work.computed(chain.stream(slices, portion.events, file.events)):
            for name, rows in part.items():
                work.writer.append(name, rows)
        work.progress((number + 1) / len(job.portions))
