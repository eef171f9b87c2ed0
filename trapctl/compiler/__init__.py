"""From a program to DAC codes. `pipeline` runs it all."""
