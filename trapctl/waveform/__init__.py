"""The compiler's result: DAC codes, the schedule that they follow, and their file."""
