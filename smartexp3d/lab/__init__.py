"""smartexp3lab: simulation, field studies, the testbed and benchmarks."""
