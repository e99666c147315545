"""adidbg with a chosen variant of the patches: soak_variant.py copies-poisoned-gs-all run ...

The command line itself chooses by the processor, and by whether there is a debugger. With
`whole-` before the name, no module is patched lazily.
"""

import sys

from adidbg.cli.main import main
from adidbg.config import Config
from adidbg.patch.variant import Checks, Variant

if __name__ == "__main__":
    *words, checks = sys.argv.pop(1).split("-")
    variant = Variant("copies" in words, "gs" in words, Checks(checks), "poisoned" in words)
    variant = variant._replace(marks="marks" in words)
    Config.variant = lambda *_, **__: variant
    if "whole" in words:
        Variant.can_be_lazy = False
    sys.exit(main())
