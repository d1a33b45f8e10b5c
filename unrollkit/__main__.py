import sys

# `python -m` looks for modules in the working folder first, and that may be someone else's study.
if sys.argv[1:2] in (["report"], ["ui"], ["evaluate"], ["inspect"]) and not sys.flags.safe_path:
    del sys.path[0]

from unrollkit.cli import main  # noqa: E402

raise SystemExit(main())
