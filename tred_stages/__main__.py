"""`python -m tred_stages` is the command `tred-stages`."""

from tred_stages.cli.main import main

main()
