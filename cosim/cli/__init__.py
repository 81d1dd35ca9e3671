"""The ``cosim`` command line, built on Typer.

`app` defines the commands, except for ``cosim fit``, whose many options are parsed in `fit`. `common` has the options
that several commands share, and turns exceptions into messages and exit statuses. A command only parses its
arguments, calls the library and prints the result.
"""
