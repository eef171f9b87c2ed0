"""What stands between a code and an electrode: wiring, filters, instruments and their limits."""
