"""Checking the outputs of a rack with a voltmeter, while the trap is disconnected."""
