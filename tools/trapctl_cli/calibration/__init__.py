"""What the `calibrate` commands share."""
