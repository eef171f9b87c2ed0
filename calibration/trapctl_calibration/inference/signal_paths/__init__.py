"""Finding each channel's filter and delay from the motion that bursts of voltage leave."""
