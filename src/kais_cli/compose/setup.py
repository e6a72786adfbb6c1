"""Runs the `setup` service of a Compose project."""

from kais_cli.deploy.compose.setup import main

if __name__ == "__main__":
    main()
