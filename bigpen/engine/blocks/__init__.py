"""Blocks of the matrix: a class for each storage and device, behind one interface.

Only the files in this folder know how a block is stored or where it lives. All others see a
`base.Block`, which `choosing.load_block` makes, and the facts in `storage.Storage`.
"""
