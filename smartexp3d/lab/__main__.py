from smartexp3d.lab.cli import main

raise SystemExit(main())
