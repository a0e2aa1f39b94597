"""One file per command. Each has a function or a Typer group named `command`."""
