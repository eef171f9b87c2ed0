"""From each ion's ω(t) to DAC codes, and the pipeline that runs from program to waveform."""
