"""``python -m sensitivity`` is the ``spotinv`` command."""

from sensitivity.cli import main

raise SystemExit(main())
