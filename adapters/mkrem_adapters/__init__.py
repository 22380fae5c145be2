"""Files, hosts and the command line around `mkrem_plugin`."""
