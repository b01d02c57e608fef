"""The command line. Commands import their heavy modules late, so that --help is quick."""
