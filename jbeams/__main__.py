import sys

from jbeams.cli import main

sys.exit(main())
