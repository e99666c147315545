"""As much of DWARF 2 to 5 as it takes to name the source of an address, and the data there.

pyelftools builds an object for every entry and row: one address of a small C++ program takes 0.16 s
here and 0.35 s there. Damaged input raises one of `sections.DAMAGE`, and never loops.
"""
