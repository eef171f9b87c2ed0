"""What is asked of the potential over time: wells, their tracks, and layers of gates."""
