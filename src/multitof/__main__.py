"""`python -m multitof`."""

from multitof.cli.main import main

main()
