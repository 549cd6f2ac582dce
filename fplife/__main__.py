import sys

from fplife.flows.cli import main

sys.exit(main())
