from smartexp3d.ctl.cli import main

raise SystemExit(main())
