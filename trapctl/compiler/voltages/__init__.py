"""From what is asked of the wells to the voltages that make them."""
