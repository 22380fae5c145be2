"""The work behind each command, as plain functions: files, to arrays, through the plugin, to files."""
