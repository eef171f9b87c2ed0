"""From voltages to whole codes that do the same to the ions."""
