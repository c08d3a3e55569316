from smartexp3d.daemon.cli import main

raise SystemExit(main())
