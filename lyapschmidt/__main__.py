"""python -m lyapschmidt."""

from .cli.main import main

raise SystemExit(main())
