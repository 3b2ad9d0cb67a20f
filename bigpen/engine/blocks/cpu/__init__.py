"""Products with hard calls and with bytes, by the vector instructions of the processor."""
