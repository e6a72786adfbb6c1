"""Runs the `reaper` service of the Compose project that its argument names."""

import sys

from kais_cli.deploy.compose.reaper import main

if __name__ == "__main__":
    main(sys.argv[1])
