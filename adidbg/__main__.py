import sys

from adidbg.cli.main import main

sys.exit(main())
