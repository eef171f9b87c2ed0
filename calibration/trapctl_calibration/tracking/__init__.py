"""Following a calibrated trap's drift between a lab's own shots.

`tracker.py` takes the steps. Each step measures a few `probes`, updates the Kalman filter of the
`estimator`, and has `correction.py` choose the offset of the codes that undoes the drift.
"""
