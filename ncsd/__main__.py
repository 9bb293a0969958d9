"""``python -m ncsd`` runs the ``ncsd`` command."""

from ncsd.cli import main

main()
