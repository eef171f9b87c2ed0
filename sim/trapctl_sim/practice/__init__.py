"""A simulated lab with hidden errors, to practise calibration on."""
