"""The lab put together, and the motion that codes cause in it."""
