"""``python -m gridarbor``"""

import sys

from gridarbor._cli import main

if __name__ == "__main__":
    sys.exit(main())
