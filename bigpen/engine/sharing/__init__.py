"""Several fits on one matrix, in the reads of one.

Each fit is the ordinary one, in a thread of its own and on its own samples. Whenever it needs a
pass it waits, and once all are waiting, one pass serves them all. So no solver knows of the others.
"""
