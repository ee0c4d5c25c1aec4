"""The command line, reports and saved files."""
