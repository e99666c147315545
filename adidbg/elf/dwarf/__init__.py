"""As much of DWARF 2 to 5 as it takes to name the source of an address, and the data there.

This reads the bytes itself because pyelftools builds an object for every entry and every row: it
took 10 s over libc's line tables, which take 0.3 s here. Damaged input raises one of
`sections.DAMAGE`, and never loops.
"""
