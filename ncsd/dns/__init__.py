"""Answering DNS queries for the zone ``ncsd``. Only a daemon with ``--dns-listen`` imports this."""
