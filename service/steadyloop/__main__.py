"""`python -m steadyloop`."""

from steadyloop.cli.main import main

main()
