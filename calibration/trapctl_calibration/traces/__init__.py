"""Each channel's filter and delay from oscilloscope traces of a step."""
