"""The channels and the chip that a setup's packets come from."""

from tred_stages.errors import InputError
from tred_stages.formats.larndsim.geometry import ChannelMap, channel_map
from tred_stages.formats.larndsim.packets import FORMATS, Format
from tred_stages.formats.larndsim.properties import read_properties
from tred_stages.resolve import Setup


def hardware(setup: Setup) -> tuple[ChannelMap, Format]:
    """The map of channels and the format. A setup whose hits no packets can hold is refused."""
    settings = setup.settings
    if settings.readout.scheme == "qpix":
        raise InputError("export.packets: LArPix packets cannot hold the resets of qpix")
    channels = channel_map(settings.detector)
    if channels is None:
        raise InputError(
            "export.packets: needs detector.layout, larnd-sim's pixel layout file for this "
            "detector, which gives each pixel its chip and channel"
        )
    counts = max(tpc.electronics.adc_counts for tpc in setup.detector.tpcs)
    version, properties = settings.export.larpix_version, settings.detector.properties
    if version is None and properties is not None:
        version = read_properties(properties).larpix_version
    form = FORMATS[version or (2 if counts <= FORMATS[2].adc_counts else 3)]
    if counts > form.adc_counts:
        advice = ", or set export.larpix_version to 3" if form.chip == 2 else ""
        raise InputError(
            f"export.packets: those of LArPix v{form.chip} hold {form.adc_counts} ADC values, not "
            f"{counts}; lower readout.adc_counts{advice}"
        )
    return channels, form
