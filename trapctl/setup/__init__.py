"""The lab: trap, RF drive, DACs, filters, limits and calibration."""
