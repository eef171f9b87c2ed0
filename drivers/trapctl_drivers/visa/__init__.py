"""SCPI instruments through PyVISA: a driver for each family, which a rack runs in step."""
