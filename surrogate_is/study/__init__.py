"""Study files, tables and the command line."""
