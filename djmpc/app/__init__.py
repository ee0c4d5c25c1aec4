"""The command line and its reports. It exports nothing."""
