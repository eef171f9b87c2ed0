"""Devices that play waveforms: over ZMQ, through VISA, or as exported files."""

from trapctl.progress import Progress
from trapctl_drivers.connection import connect
from trapctl_drivers.device import Device, Identity, Status
from trapctl_drivers.export import export_waveform
from trapctl_drivers.remote.server import serving

__all__ = ["Device", "Identity", "Progress", "Status", "connect", "export_waveform", "serving"]
