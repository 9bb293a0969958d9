"""Runs the compose file for real, cut off from the network and from the machine's own Docker."""
