"""Files for hardware and software that trapctl does not drive itself."""

from trapctl_drivers.export.formats import Export, export_waveform

__all__ = ["Export", "export_waveform"]
