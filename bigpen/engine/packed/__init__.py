"""Products with hard calls at two bits, by the vector instructions of the processor."""
