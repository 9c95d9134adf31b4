import sys

from benchmarks.everyday.cli import main

if __name__ == "__main__":
    sys.exit(main())
