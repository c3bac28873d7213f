from parkrylov.cli.main import main

raise SystemExit(main())
