"""Sending and answering probes. A node and the server both use it."""
