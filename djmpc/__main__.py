"""`python -m djmpc` is the `djmpc` command."""

from djmpc.app.cli import main

raise SystemExit(main())
