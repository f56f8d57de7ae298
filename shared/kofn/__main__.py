"""The command, run as ``python -m kofn``."""

from kofn.cli.main import main

raise SystemExit(main())
