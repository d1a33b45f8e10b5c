from unrollkit.cli import main

raise SystemExit(main())
