"""The command line. It imports the rest of the package only once a command runs."""
